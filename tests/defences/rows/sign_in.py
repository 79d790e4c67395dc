from tests.defences.defence import Defence

_THIN = "provider/test_thin_claims.py::"
_REPLIES = "provider/test_vendor_replies.py::"
_STRANGERS = "oauth/test_strangers.py::"
_APPS = "clients/test_unverified_apps.py::"

DEFENCES = [
    Defence(
        "Only the named subjects' addresses are trusted",
        "provider/claims.py",
        "any(fnmatchcase(subject, g) for g in preset.trusted_subjects)",
        "bool(preset.trusted_subjects)",
        _THIN + "test_one_connections_addresses_can_be_trusted",
    ),
    Defence(
        "Userinfo verifies only its own address",
        "provider/profiles.py",
        "elif not _same_address(own, other):",
        "elif False:",
        _THIN + "test_userinfo_cannot_verify_another_address_than_its_own",
    ),
    Defence(
        "A claim that is left out is not kept for ever",
        "provider/profiles.py",
        "now >= since.get(name, now) + LEFT_OUT_SECONDS",
        "False",
        _THIN + "test_a_claim_that_is_merely_left_out_lasts_a_day",
    ),
    Defence(
        "A refresh honours session_expiry",
        "provider/users.py",
        "identity.session_ends_at <= self.clock()",
        "False",
        _REPLIES + "test_a_refresh_that_says_that_the_session_is_over_ends_the_grant",
    ),
    Defence(
        "Revoking one grant spares its siblings",
        "provider/provider.py",
        "None in sessions or len(sessions) == 1",
        "False",
        _REPLIES + "test_ending_one_grant_at_keycloak_spares_its_siblings",
    ),
    Defence(
        "Another tenant cannot claim its way in",
        "oauth/tenants.py",
        '(not who.claims or "tid" in who.claims)',
        "True",
        "oauth/test_tenants.py",
    ),
    Defence(
        "Junk codes are rationed",
        "oauth/junk_codes.py",
        "sender.refusals.spend()",
        "pass",
        _STRANGERS + "test_an_address_gets_few_junk_codes_to_the_provider",
    ),
    Defence(
        "A few addresses cannot use up the sign-ins",
        "clients/strangers.py",
        "rate.count - rate.count // 2",
        "rate.count",
        _STRANGERS + "test_a_few_addresses_cannot_use_up_the_sign_ins",
    ),
    Defence(
        "A refused sign-in is revoked at the provider",
        "oauth/provider_visits.py",
        "self._grants.release(user.tokens, user.identity)",
        "pass",
        _STRANGERS + "test_a_refused_sign_in_is_revoked_at_the_provider",
    ),
    Defence(
        "A server's access holds at sign-in",
        "oauth/admission.py",
        "self._access.refusal(identity, server)",
        "self._access.refusal(identity)",
        "oauth/test_wrong_account.py::test_someone_whom_a_server_leaves_out_is_told_whom_to_ask",
    ),
    Defence(
        "With no document, only a redirect that anyone may register",
        "clients/directory.py",
        "raise outage from None",
        "pass",
        _APPS + "test_where_it_could_not_have_registered_the_page_names_the_cause",
    ),
    Defence(
        "An outage does not open a grant made under the document",
        "clients/client.py",
        "self.outage and client.id == client.key == self.id",
        "False",
        _APPS + "test_an_outage_neither_opens_nor_ends_a_grant_made_under_the_document",
    ),
    Defence(
        "An app's name counts only from the browser's address",
        "clients/names.py",
        "[caller_network(), redirect_uri]",
        "[redirect_uri]",
        _APPS + "test_a_name_that_is_not_tied_to_this_sign_in_is_not_shown",
    ),
]
