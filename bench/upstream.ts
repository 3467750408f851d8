/** The service behind every contender, in a process of its own. */
import { randomBytes } from 'node:crypto';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Readable } from 'node:stream';

const SMALL = Buffer.alloc(1024, 'x');
const MEBIBYTE = Buffer.alloc(1024 * 1024, 'x');

const NOISE = randomBytes(4_000_000);

const server = createServer({ requestTimeout: 0 }, (request, response) => {
  const mebibytes = Number(/^(?:\/noise)?\/download\/(\d+)/.exec(request.url ?? '')?.[1]);
  if (mebibytes) {
    response.setHeader('content-length', mebibytes * MEBIBYTE.length);
    const piece = request.url?.startsWith('/noise/') ? NOISE.subarray(0, MEBIBYTE.length) : MEBIBYTE;
    Readable.from(Array.from({ length: mebibytes }, () => piece)).pipe(response);
  } else if (request.url?.startsWith('/noise/')) {
    response.end(NOISE.subarray(0, Number(request.url.slice('/noise/'.length))));
  } else if (request.url === '/slow') {
    setTimeout(() => response.end(SMALL), 200);
  } else if (request.method === 'PUT') {
    request.resume().once('end', () => response.end());
  } else {
    response.end(SMALL);
  }
}).listen(0, '127.0.0.1', () => console.log(JSON.stringify({ port: (server.address() as AddressInfo).port })));
