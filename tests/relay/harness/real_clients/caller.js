// Sends calls with Node's https and http2 modules. mod.rs describes the lines.

const fs = require("node:fs");
const http2 = require("node:http2");
const https = require("node:https");
const readline = require("node:readline");

const [ca, cert, key] = process.argv.slice(2).map((file) => fs.readFileSync(file));
const agent = new https.Agent({ ca, cert, key, keepAlive: true });
let session;

// With `Expect`, the body is sent only after `100 Continue`.
function write(request, headers, body) {
  if (headers.expect) request.on("continue", () => request.end(body));
  else if (!request.writableEnded) request.end(body);
}

async function read(version, status, headers, stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(chunk);
  const fields = Object.entries(headers).filter(([name]) => !name.startsWith(":"));
  return [version, status, Buffer.concat(chunks).toString("base64"), ...fields.flat()];
}

const clients = {
  node: (method, url, body, headers) =>
    new Promise((resolve, reject) => {
      const request = https.request(url, { method, headers, agent }, (reply) =>
        resolve(read(reply.httpVersion, reply.statusCode, reply.headers, reply)),
      );
      write(request.on("error", reject), headers, body);
    }),
  "node-h2": (method, url, body, headers) =>
    new Promise((resolve, reject) => {
      if (!session || session.closed || session.destroyed) {
        // A session's error also reaches each of its streams.
        session = http2.connect(url.origin, { ca, cert, key }).on("error", () => {});
      }
      const stream = session.request({ ":method": method, ":path": url.pathname + url.search, ...headers });
      stream.on("response", (head) => resolve(read("2", head[":status"], head, stream)));
      stream.on("close", () => reject(new Error(`the stream closed with code ${stream.rstCode}`)));
      write(stream.on("error", reject), headers, body);
    }),
};

readline
  .createInterface({ input: process.stdin })
  .on("close", () => process.exit(0))
  .on("line", async (line) => {
    const [id, client, method, url, body, ...fields] = line.split("\t");
    const headers = {};
    for (let at = 0; at < fields.length; at += 2) headers[fields[at]] = fields[at + 1];
    const outcome = await clients[client](method, new URL(url), Buffer.from(body, "base64"), headers).catch(
      (failure) => ["failed", String(failure).replaceAll("\n", " ")],
    );
    console.log([id, ...outcome].join("\t"));
  });
