// What a client and an API do with the published libraries.

import { createRemoteJWKSet, jwtVerify } from "jose";
import * as oauth from "openid-client";

/** An `openid-client` configuration, found from the issuer's URL alone. */
export function discover(issuer, clientId, authentication, options = {}) {
  return oauth.discovery(new URL(issuer.url), clientId, undefined, authentication, {
    execute: [oauth.allowInsecureRequests], // The test server speaks plain HTTP on loopback.
    ...options,
  });
}

/** Checks an access token as RFC 9068 asks of an API. Resolves to `{ payload, protectedHeader }`. */
export function verifyAccessToken(config, token, options) {
  const { issuer, jwks_uri } = config.serverMetadata();
  return jwtVerify(token, createRemoteJWKSet(new URL(jwks_uri)), {
    typ: "at+jwt",
    issuer,
    requiredClaims: ["aud", "sub", "client_id", "iat", "exp", "jti"],
    ...options,
  });
}
