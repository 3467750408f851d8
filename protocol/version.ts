import manifest from '../agent/package.json' with { type: 'json' };

/** The hub and the agent are released together. */
export const VERSION: string = manifest.version;
