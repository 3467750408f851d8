/** The command for the other end of a TCP tunnel. */
export function connectHint(
  { name, target, secret }: { name: string; target: string; secret: string },
  hub: string,
): string {
  const port = Number(/:(\d+)$/.exec(target)?.[1] ?? 9000);
  // Low ports need root at the other end: 22 becomes 2222.
  const suggested = port < 1024 ? 2200 + port : port;
  const quoted = /^[\w-]+$/.test(secret) ? secret : `'${secret.replaceAll("'", "'\\''")}'`;
  return `portspan connect ${name} --connection-address ${hub} --secret ${quoted} --port ${suggested}`;
}
