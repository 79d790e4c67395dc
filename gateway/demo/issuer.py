"""What the demo provider's tokens hold, and the keys that sign them."""

from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from gateway.clock import Clock
from gateway.demo.keys import SigningKey, generate_key, jwe_lookalike
from gateway.demo.users import SignIn
from gateway.errors import OAuthError

Json = dict[str, Any]
Params = Mapping[str, str]


class DemoIssuer:
    paths: Mapping[str, str] = {
        "authorization_endpoint": "/authorize",
        "token_endpoint": "/oauth/token",
        "userinfo_endpoint": "/userinfo",
        "jwks_uri": "/.well-known/jwks.json",
        "revocation_endpoint": "/oauth/revoke",
    }
    """Beneath the issuer."""
    issuer_suffix = "/"
    access_ttl = 86_400
    id_ttl = 36_000

    def __init__(
        self,
        issuer: str,
        *,
        client_id: str,
        audiences: list[str],
        clock: Clock,
        key: RSAPrivateKey | None,
    ) -> None:
        self.issuer = issuer.rstrip("/") + self.issuer_suffix
        self.client_id = client_id
        self.audiences = audiences
        self.clock = clock
        self.keys = [SigningKey(key or generate_key())]
        """All are published; the first signs."""

    def endpoint(self, name: str) -> str:
        return self.issuer.rstrip("/") + self.paths[name]

    def jwks(self) -> Json:
        return {"keys": [key.jwk() for key in self.keys]}

    def sign(self, claims: Mapping[str, Any], headers: Mapping[str, Any] | None = None) -> str:
        return self.keys[0].sign(claims, headers or {})

    def opaque_token(self) -> str:
        return jwe_lookalike(self.issuer)

    def sign_access_token(self, claims: Json) -> str:
        return self.sign(claims)

    def base_claims(self, subject: str, audience: object, ttl: int) -> Json:
        now = int(self.clock())
        return {"iss": self.issuer, "sub": subject, "aud": audience, "iat": now, "exp": now + ttl}

    def access_claims(self, sign_in: SignIn, scopes: list[str], grant_type: str) -> Json:
        """No `jti` and no email: two sign-ins in one second get the very same token."""
        audience: object = sign_in.audience
        if "openid" in scopes and "userinfo_endpoint" in self.paths:
            audience = [audience, self.endpoint("userinfo_endpoint")]
        claims = self.base_claims(sign_in.user.claims["sub"], audience, self.access_ttl)
        claims |= {"azp": self.client_id, "scope": " ".join(scopes)}
        if grant_type == "refresh_token":
            claims["gty"] = grant_type
        return claims | sign_in.user.access_claims

    def id_claims(self, sign_in: SignIn, grant_type: str) -> Json:
        claims = self.base_claims(sign_in.user.claims["sub"], self.client_id, self.id_ttl)
        if grant_type == "authorization_code" and "nonce" in sign_in.params:
            claims["nonce"] = sign_in.params["nonce"]
        return {**claims, "sid": sign_in.sid, **self.profile(sign_in)}

    def machine_claims(self, form: Params) -> Json:
        self._check_audience(form.get("audience", ""))
        client_id = form["client_id"]
        claims = self.base_claims(f"{client_id}@clients", form["audience"], self.access_ttl)
        claims |= {"azp": client_id, "gty": "client-credentials"}
        return {**claims, "scope": form.get("scope", "")}

    def exchange_claims(self, subject: Json, form: Params) -> Json:
        self._check_audience(form.get("audience", ""))
        claims = self.base_claims(subject["sub"], form["audience"], self.access_ttl)
        claims |= {"azp": form["client_id"], "act": {"sub": form["client_id"]}}
        return {**claims, "scope": form.get("scope", "")}

    def profile(self, sign_in: SignIn) -> Json:
        """The user's claims, less those whose scope was not asked for."""
        needs = {"email": "email", "email_verified": "email", "name": "profile"}
        return {
            name: value
            for name, value in sign_in.user.claims.items()
            if needs.get(name, "openid") in sign_in.scopes
        }

    def _check_audience(self, audience: str) -> None:
        if audience not in self.audiences:
            raise OAuthError("access_denied", f"Service not found: {audience}", status=403)
