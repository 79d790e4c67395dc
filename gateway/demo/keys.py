"""The demo provider's signing keys, and PKCE's hash."""

import hashlib
import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm
from jwt.utils import base64url_encode


def generate_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


@dataclass(frozen=True)
class SigningKey:
    private: rsa.RSAPrivateKey
    kid: str = field(default_factory=lambda: secrets.token_urlsafe(12))

    def jwk(self) -> dict[str, Any]:
        public = RSAAlgorithm.to_jwk(self.private.public_key(), as_dict=True)
        numbers = {"kty": "RSA", "n": public["n"], "e": public["e"]}
        return {**numbers, "kid": self.kid, "use": "sig", "alg": "RS256"}

    def sign(self, claims: Mapping[str, Any], headers: Mapping[str, Any]) -> str:
        payload = json.dumps(claims, separators=(",", ":")).encode()
        return jwt.api_jws.encode(payload, self.private, "RS256", {"kid": self.kid, **headers})


def jwe_lookalike(issuer: str) -> str:
    """Random bytes in the shape of Auth0's opaque token: five parts, the second one empty."""
    header = json.dumps({"alg": "dir", "enc": "A256GCM", "iss": issuer}).encode()
    parts = [header, b"", *(secrets.token_bytes(size) for size in (12, 128, 16))]
    return b".".join(base64url_encode(part) for part in parts).decode()


def s256(verifier: str) -> str:
    return base64url_encode(hashlib.sha256(verifier.encode()).digest()).decode()
