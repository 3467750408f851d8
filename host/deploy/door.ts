/** A Worker on workers.dev has no subdomains, so a name gets its origin from a Worker of its own: a door to the hub. */
export const DOOR_SCRIPT = 'export default { fetch: (request, env) => env.PORTSPAN_HUB.fetch(request) };\n';

export const doorConfig = (name: string, hub: string) => ({
  name,
  workers_dev: true,
  preview_urls: false,
  services: [{ binding: 'PORTSPAN_HUB', service: hub }],
});
