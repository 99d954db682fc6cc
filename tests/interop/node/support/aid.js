// An Agent Identity (AID) client.

import { createHash, generateKeyPairSync, sign } from "node:crypto";

const DAY_MS = 86_400_000;

export class AidIdentity {
  #privateKey;

  constructor(name) {
    const { publicKey, privateKey } = generateKeyPairSync("ed25519");
    const der = publicKey.export({ type: "spki", format: "der" });
    this.#privateKey = privateKey;
    this.name = name;
    this.card = {
      address: `${name}@example.com`,
      fingerprint: `SHA256:${createHash("sha256").update(der).digest("base64")}`,
      key_algorithm: "Ed25519",
      public_key: publicKey.export({ type: "spki", format: "pem" }).trimEnd(),
    };
  }

  /** The body of a registration. */
  registration(fields) {
    return { agent_registration: { name: this.name, ...this.card, ...fields } };
  }

  /** The token request's own parameters, with a proof for one issuer. */
  grantParameters(issuerUrl) {
    const seconds = String(Math.floor(Date.now() / 1000));
    const signature = this.#sign(`aid-token-exchange\n${seconds}\n${issuerUrl}`);
    return {
      agent_identity: Buffer.from(JSON.stringify(this.#document())).toString("base64url"),
      proof: Buffer.concat([signature, Buffer.from(seconds)]).toString("base64url"),
    };
  }

  #document() {
    const members = {
      ...this.card,
      aid_version: "1.0",
      alias: this.name,
      issued_at: timestamp(Date.now()),
      expires_at: timestamp(Date.now() + DAY_MS),
    };
    const canonical = JSON.stringify(members, Object.keys(members).sort());
    return { ...members, signature: this.#sign(canonical).toString("base64") };
  }

  #sign(text) {
    return sign(null, Buffer.from(text), this.#privateKey);
  }
}

function timestamp(milliseconds) {
  return new Date(milliseconds).toISOString().replace(/\.\d+Z$/, "Z");
}
