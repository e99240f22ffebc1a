// A server on Node's own HTTP and TLS code. The one argument is JSON:
//
//   host, port, journal   where to listen, and the file that gets a JSON line for each event
//   role                  "provider" answers 은행-004; "proxy" is a forward proxy; "front" ends TLS
//                         for the TCP server `target`
//   tls                   `cert`, `key` and, to demand a client certificate, `ca`
//   keepAlive             a provider's Keep-Alive header. Node itself never closes the connection
//   coding                a provider's Content-Encoding
//   credentials           the "user:password" that a proxy demands
'use strict';
const [fs, http, https, net, tls, zlib] =
  ['fs', 'http', 'https', 'net', 'tls', 'zlib'].map((name) => require(name));

const options = JSON.parse(process.argv[2]);
const note = (event) => fs.appendFileSync(options.journal, `${JSON.stringify(event)}\n`);
const secure = options.tls && {
  cert: fs.readFileSync(options.tls.cert),
  key: fs.readFileSync(options.tls.key),
  ca: options.tls.ca && fs.readFileSync(options.tls.ca),
  requestCert: Boolean(options.tls.ca),
};

function join(near, target, onConnect) {
  const { hostname, port } = new URL(`tcp://${target}`);
  // Only the proxy knows names under .test, and it connects to nothing but loopback.
  const far = net.connect(port, hostname.startsWith('127.') ? hostname : '127.0.0.1', onConnect);
  for (const [from, to] of [[near, far], [far, near]]) {
    from.setNoDelay(true).on('error', () => to.destroy()).pipe(to);
  }
}

async function answer(request, reply) {
  const asked = JSON.parse(Buffer.concat(await request.toArray()));
  note({ event: 'request', from: request.socket.remotePort, headers: request.headers });
  const row = {
    trans_dtime: '20211201', trans_type: '03', trans_class: '입금',
    trans_amt: '1000', balance_amt: '1000', trans_memo: asked.account_num,
  };
  let body = JSON.stringify({ rsp_code: '00000', rsp_msg: '성공', trans_cnt: '1', trans_list: [row] });
  if (options.keepAlive) reply.setHeader('keep-alive', options.keepAlive);
  if (options.coding) {
    reply.setHeader('content-encoding', options.coding);
    body += ' '.repeat(Number(asked.next_page ?? 0));
    body = { gzip: zlib.gzipSync, br: zlib.brotliCompressSync }[options.coding](body);
  }
  reply.write(body);
  reply.end();
}

function tunnel(request, socket) {
  const wanted = `Basic ${Buffer.from(options.credentials).toString('base64')}`;
  if (request.headers['proxy-authorization'] !== wanted) {
    socket.on('error', () => {}).end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    return;
  }
  note({ event: 'tunnel', target: request.url });
  join(socket, request.url, () => socket.write('HTTP/1.1 200 Connection established\r\n\r\n'));
}

const server = {
  provider: () => (secure ? https.createServer(secure, answer) : http.createServer(answer)),
  proxy: () => http.createServer().on('connect', tunnel),
  front: () => tls.createServer(secure, (socket) => join(socket, options.target)),
}[options.role ?? 'provider']();
server.keepAliveTimeout = 0;
server.on('connection', (socket) => socket.on('close', () => note({ event: 'closed' })));
server.listen(options.port, options.host, () => note({ event: 'listening' }));
