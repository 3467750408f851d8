/** `npm run deploy`. */
import { runDeploy } from './deploy.ts';

await runDeploy('npm run deploy --', process.argv.slice(2));
