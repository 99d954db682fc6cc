// The baseline: node server.js PORT ALG TOKENS WORKERS CLIENT_JWK
// Every agent-N is a client with secret-N, and every keyed-N one with the key. Each worker holds the
// opaque tokens token-N, and agent-0's refresh tokens refresh-N, which are not rotated.

import cluster from "node:cluster";
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const [port, alg, tokens, workers, clientKey] = process.argv.slice(2);
const SCOPE = "read write";
const API = "https://api.example";

/** @param {string} id @returns {import("oidc-provider").ClientMetadata} */
function findClient(id) {
  const [kind, number] = id.split("-");
  /** @type {import("oidc-provider").AllClientMetadata} */
  const credentials =
    kind === "keyed"
      ? { token_endpoint_auth_method: "private_key_jwt", jwks: { keys: [JSON.parse(clientKey)] } }
      : { client_secret: `secret-${number}` };
  const grants = ["client_credentials", "refresh_token", "authorization_code"];
  return { client_id: id, grant_types: grants, redirect_uris: [`${API}/back`], ...credentials };
}

/** Storage in memory that forgets nothing. @param {string} model */
function storage(model) {
  const records = new Map();
  const unused = () => Promise.reject(new Error("the benchmark does not need this"));
  return {
    /** @param {string} id */
    find: async (id) => (model === "Client" ? findClient(id) : records.get(id)),
    /** @param {string} id @param {object} payload */
    upsert: async (id, payload) => void records.set(id, payload),
    findByUid: unused,
    findByUserCode: unused,
    consume: unused,
    destroy: unused,
    revokeByGrantId: unused,
  };
}

/** @param {Provider} provider */
async function saveTokens(provider) {
  const client = await provider.Client.find("agent-0");
  if (!client) throw new Error("agent-0 is missing");
  const grant = new provider.Grant({ accountId: "ada", clientId: client.clientId });
  grant.addResourceScope(API, SCOPE);
  const granted = { accountId: "ada", grantId: await grant.save(), gty: "authorization_code", resource: API };
  for (let n = 0; n < Number(tokens); n++) {
    const token = new provider.ClientCredentials({ client, scope: SCOPE });
    await Object.assign(token, { jti: `token-${n}`, format: "opaque" }).save();
    const refreshToken = new provider.RefreshToken({ client, scope: SCOPE, ...granted });
    await Object.assign(refreshToken, { jti: `refresh-${n}` }).save();
  }
}

if (cluster.isPrimary) {
  const keys = [
    generateKeyPairSync("rsa", { modulusLength: 2048 }),
    generateKeyPairSync("ec", { namedCurve: "P-256" }),
  ].map(({ privateKey }) => privateKey.export({ format: "jwk" }));
  for (let n = 0; n < Number(workers); n++) {
    cluster.fork({ JWKS: JSON.stringify({ keys }) });
  }
} else {
  const provider = new Provider("http://localhost", {
    jwks: JSON.parse(process.env.JWKS ?? ""),
    // Configured clients are its fastest; the others come from the storage.
    clients: [...Array(Number(tokens)).keys()].flatMap((n) => [`agent-${n}`, `keyed-${n}`]).map(findClient),
    adapter: storage,
    findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    rotateRefreshToken: false,
    ttl: { ClientCredentials: 900, AccessToken: 300, RefreshToken: 3600, Grant: 3600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      resourceIndicators: {
        enabled: true,
        defaultResource: () => API,
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({
          scope: SCOPE,
          accessTokenFormat: "jwt",
          jwt: { sign: { alg: alg === "ES256" ? "ES256" : "RS256" } },
        }),
      },
    },
  });
  await saveTokens(provider);
  provider.listen(Number(port), "127.0.0.1");
}
