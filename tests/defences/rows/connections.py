from tests.defences.defence import Defence

CONNECTING = "connected/test_connecting.py::test_"

DEFENCES = [
    Defence(
        "A connection is finished in the browser that began it",
        "connected/visits.py",
        "if not browser.has_id(visit.browser_id):",
        "if False:",
        CONNECTING + "a_connection_is_finished_only_in_the_browser_that_began_it",
    ),
    Defence(
        "A connection is finished by the user who began it",
        "connected/visits.py",
        "if visit.subject != subject:",
        "if False:",
        CONNECTING + "a_connection_is_finished_only_by_the_user_who_began_it",
    ),
    Defence(
        "A code from another issuer is not redeemed",
        "connected/visits.py",
        "if not is_right:",
        "if False:",
        CONNECTING + "a_code_with_the_wrong_iss_is_not_redeemed",
    ),
    Defence(
        "A changed url does not get a user's credential",
        "connected/connections.py",
        "if connection and connection.origin == origin_of(server) else None",
        "",
        CONNECTING + "a_changed_url_gets_neither_the_connection_nor_the_registration",
    ),
    Defence(
        "A discovered URL on a private origin is not used",
        "connected/outbound.py",
        "return origin(url) in self._named_origins",
        "return True",
        "connected/test_discovery.py::test_a_discovered_url_on_a_private_origin_is_not_used",
    ),
    Defence(
        "A client stays with its first issuer",
        "connected/registration.py",
        "await self._keep_to_first_issuer(authority)",
        "pass",
        "connected/test_client_secret.py::test_a_server_cannot_send_the_client_to_another_issuer",
    ),
    Defence(
        "A stream ends when its connection is replaced",
        "proxy/connection_step.py",
        "connected_at not in (None, connection.connected_at)",
        "False",
        "connected/test_streams.py::test_a_stream_ends_with_its_key_on_every_replica",
    ),
    Defence(
        "An SSE session stays with the account that opened it",
        "proxy/connected_upstream.py",
        " {connection.connected_at}",
        "",
        "connected/test_streams.py::test_an_sse_session_does_not_go_on_under_another_account",
    ),
]
