// The built hub, with objects whose calls throw as Cloudflare's can. `faults` in a header lines up the next errors.
import { env } from 'cloudflare:workers';
import hub from '../../dist/worker.js';

export * from '../../dist/worker.js';

let faults = [];
const hints = [];

const failing = ({ message = 'lost', ...marks }) => {
  const fail = () => Promise.reject(Object.assign(new Error(message), marks));
  return new Proxy({}, { get: () => fail });
};

for (const [name, method] of [
  ['PROXY', 'get'],
  ['REGISTRY', 'getByName'],
]) {
  const real = env[name][method].bind(env[name]);
  env[name][method] = (id, options) => {
    if (options?.locationHint) hints.push(options.locationHint);
    return faults[0]?.of === name ? failing(faults.shift()) : real(id, options);
  };
}

export default {
  fetch(request, bindings) {
    const lined = request.headers.get('faults');
    if (lined) {
      const left = faults.length;
      faults = JSON.parse(lined);
      return Response.json({ left, hints });
    }
    const cf = request.headers.get('as-from');
    return hub.fetch(cf ? new Request(request, { cf: JSON.parse(cf) }) : request, bindings);
  },
};
