from tests.defences.defence import Defence

DEFENCES = [
    Defence(
        "An except fails closed",
        "policy/who.py",
        "None if left_out is None else not left_out",
        "not left_out",
        "policy/test_access.py::test_except_wins_and_fails_closed",
    ),
    Defence(
        "A server's access holds",
        "policy/access.py",
        "if not members.include(identity):",
        "if False:",
        "policy/test_access.py::test_a_servers_access_holds_besides_the_top_level_one",
    ),
    Defence(
        "A keyword implies its type",
        "config/conditions.py",
        'schema.setdefault("type", implied)',
        "pass",
        "policy/test_arguments.py::test_a_condition_passes_only_what_it_describes",
    ),
    Defence(
        "A pattern matches the whole string",
        "config/conditions.py",
        'f"^(?:{_across',
        'f"(?:{_across',
        "policy/test_arguments.py::test_a_condition_passes_only_what_it_describes",
    ),
    Defence(
        "No path climbs out of a directory",
        "config/directories.py",
        " and not _may_climb(path)",
        "",
        "policy/test_arguments.py::test_a_condition_passes_only_what_it_describes",
    ),
    Defence(
        "No twin of a limited argument",
        "policy/arguments.py",
        "strict_json.twin(arguments, self._conditions)",
        "None",
        "policy/test_arguments.py::test_a_twin_is_refused_even_where_the_argument_itself_is_left_out",
    ),
    Defence(
        "No approval in a batch",
        "policy/decide.py",
        "if each.approval is not None:",
        "if False:",
        "policy/test_obligations.py::test_a_call_that_needs_approval_must_be_a_request_of_its_own",
    ),
    Defence(
        "A failed test refuses the settings",
        "app/reviewing.py",
        "raise ConfigError(failed)",
        "pass",
        "config/test_review.py::test_the_settings_own_tests_go_through_the_real_policy",
    ),
    Defence(
        "No twin among the arguments that a decision point judges",
        "policy/decide.py",
        "(fault := ambiguity(call))",
        "(fault := None)",
        "policy/test_obligations.py::"
        "test_the_decision_point_is_not_asked_about_arguments_with_two_readings",
    ),
    Defence(
        "Only a literal true allows",
        "proxy/decision_point.py",
        "if not isinstance(verdict, bool):",
        "if False:",
        "proxy/test_obligations.py::test_anything_but_true_or_false_is_an_outage",
    ),
    Defence(
        "A hidden tool's conditions stay hidden",
        "policy/decide.py",
        "if rule is None or (refusal and not refusal.step_up):",
        "if rule is None:",
        "policy/test_obligations.py::"
        "test_conditions_are_not_told_to_a_caller_from_whom_the_tool_is_hidden",
    ),
    Defence(
        "No shared cache keeps a filtered reply",
        "proxy/relay.py",
        "keep_from_shared_caches(headers)",
        "pass",
        "policy/test_through_gateway_lists.py::"
        "test_no_header_lets_a_shared_cache_keep_a_filtered_reply",
    ),
    Defence(
        "No log for a caller who may not set its level",
        "policy/lists.py",
        "if method == _LOG_MESSAGE:",
        "if False:",
        "policy/test_lists.py::test_the_servers_log_goes_only_to_those_who_may_set_its_level",
    ),
]
