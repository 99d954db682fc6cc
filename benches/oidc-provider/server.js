// The baseline: node server.js PORT ALG CLIENTS WORKERS
// Client N is agent-N with secret-N, and every worker holds its opaque token, token-N.

import cluster from "node:cluster";
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const [port, alg, clients, workers] = process.argv.slice(2);
const SCOPE = "read write";

if (cluster.isPrimary) {
  const keys = [
    generateKeyPairSync("rsa", { modulusLength: 2048 }),
    generateKeyPairSync("ec", { namedCurve: "P-256" }),
  ].map(({ privateKey }) => privateKey.export({ format: "jwk" }));
  for (let n = 0; n < Number(workers); n++) {
    cluster.fork({ JWKS: JSON.stringify({ keys }) });
  }
} else {
  const numbers = [...Array(Number(clients)).keys()];
  const provider = new Provider("http://localhost", {
    jwks: JSON.parse(process.env.JWKS ?? ""),
    clients: numbers.map((n) => ({
      client_id: `agent-${n}`,
      client_secret: `secret-${n}`,
      grant_types: ["client_credentials"],
      response_types: [],
      redirect_uris: [],
    })),
    ttl: { ClientCredentials: 300 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      resourceIndicators: {
        enabled: true,
        defaultResource: () => "https://api.example",
        getResourceServerInfo: () => ({
          scope: SCOPE,
          accessTokenFormat: "jwt",
          jwt: { sign: { alg: alg === "ES256" ? "ES256" : "RS256" } },
        }),
      },
    },
  });
  for (const n of numbers) {
    const client = await provider.Client.find(`agent-${n}`);
    if (!client) throw new Error(`agent-${n} is missing`);
    const token = new provider.ClientCredentials({ client, scope: SCOPE });
    Object.assign(token, { jti: `token-${n}`, format: "opaque" });
    await token.save();
  }
  provider.listen(Number(port), "127.0.0.1");
}
