import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { Agent, fetch } from 'undici';

// Every name is this machine.
const lookup = (_host, _options, done) => done(null, [{ address: '127.0.0.1', family: 4 }]);
const dispatcher = new Agent({ connect: { lookup } });

const client = new Client({ name: 'test', version: '1' });
const options = { fetch: (url, init) => fetch(url, { ...init, dispatcher }) };
await client.connect(new StreamableHTTPClientTransport(new URL(process.argv[2]), options));
console.log((await client.callTool({ name: 'count' })).content[0].text);
await client.close();
