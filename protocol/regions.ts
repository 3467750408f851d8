/** The parts of the world in which Cloudflare can be asked to put an object. */
export const REGIONS = [
  'wnam',
  'enam',
  'sam',
  'weur',
  'eeur',
  'apac',
  'apac-ne',
  'apac-se',
  'oc',
  'afr',
  'me',
] as const;

export type Region = (typeof REGIONS)[number];

const CONTINENTS: Record<string, (longitude: number) => Region> = {
  NA: (longitude) => (longitude < -100 ? 'wnam' : 'enam'),
  SA: () => 'sam',
  EU: (longitude) => (longitude > 15 ? 'eeur' : 'weur'),
  AS: (longitude) => (longitude < 63 ? 'me' : 'apac'),
  OC: () => 'oc',
  AF: () => 'afr',
};

/** From what the edge says of a caller. A local hub knows nothing of that. */
export function regionNear({ continent, longitude }: Record<string, unknown> = {}): Region | undefined {
  return CONTINENTS[String(continent)]?.(Number(longitude));
}
