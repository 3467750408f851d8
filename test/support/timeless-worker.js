// The built hub, with a clock that stands still.
export * from '../../dist/worker.js';
export { default } from '../../dist/worker.js';

const { now } = Date;
let stoppedAt = 0;
// The runtime gives no time before the first request.
Date.now = () => {
  stoppedAt ||= now();
  return stoppedAt;
};
