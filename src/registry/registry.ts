import { DurableObject } from 'cloudflare:workers';
import type { ProxyState } from '../../protocol/entities.ts';
import { createHubApi } from '../api/hub-api.ts';
import type { Env } from '../env.ts';
import { isAwsCall, serveAwsCall } from '../secure-tunnel/aws-api.ts';
import { visitorAddress } from '../visitor-address.ts';
import { Services } from './services.ts';

/** The one object with the keys, the list of proxies and the events. It serves the API, and no visitor. */
export class Registry extends DurableObject<Env> {
  readonly #services = new Services(this.ctx.storage, this.env);
  readonly #api = createHubApi(this.#services);

  override fetch(request: Request): Response | Promise<Response> {
    if (isAwsCall(request, new URL(request.url))) return serveAwsCall(request, this.#services);
    return this.#api(request, visitorAddress(request));
  }

  override alarm(): Promise<void> {
    return this.#services.upkeep.run();
  }

  reportOverflow(secureTunnel: string): void {
    this.#services.catalog.reportOverflow(secureTunnel);
  }

  /** From a proxy's object. Answers with the total at which it must stop, if its owner has a quota. */
  report(identity: string, state: ProxyState, hasNewSecret = false): number | null | undefined {
    const row = this.#services.tracker.record(identity, state);
    if (row && hasNewSecret) this.#services.events.add('secret.issued', identity, row.owner, `for ${row.name}`);
    return row && this.#services.tracker.allowanceOf(row);
  }
}
