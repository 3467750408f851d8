import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StdioServerTransport } from '@modelcontextprotocol/sdk/server/stdio.js';

const server = new McpServer({ name: 'stdio', version: '1' });
server.registerTool('pid', {}, () => ({ content: [{ type: 'text', text: `${process.pid}` }] }));
console.log('a log line in the wrong place');
await server.connect(new StdioServerTransport());
