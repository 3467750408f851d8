import type { CaptureDetail } from '../../protocol/inspector/entities.ts';
import { contentTypeOf, maskBody, maskHeaders, maskQuery } from '../../protocol/inspector/mask.ts';
import { fromBase64, textOf } from './bodies.ts';

/** curl or the hub sets these, and the body here is already decoded. */
const LEFT_OUT = /^(host|content-length|accept-encoding|x-forwarded-.*)$/i;

const quote = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

/** A command for a POSIX shell that sends the request to the tunnel again. */
export function curlOf({ method, url, request: { headers, body } }: CaptureDetail, reveal: boolean): string {
  const sent = (reveal ? headers : maskHeaders(headers)).filter(
    ([name]) => !LEFT_OUT.test(name) && !(body.decodedFrom && name === 'content-encoding'),
  );
  const text = textOf(fromBase64(body.base64), false);
  const words = [
    `curl --globoff ${method === 'HEAD' ? '--head' : `-X ${quote(method)}`} ${quote(reveal ? url : maskQuery(url))}`,
    ...sent.map(([name, value]) => `-H ${quote(value ? `${name}: ${value}` : `${name};`)}`),
  ];
  // Raw, since --data would read a file for a body that starts with @.
  if (text) words.push(`--data-raw ${quote(reveal ? text : maskBody(text, contentTypeOf(headers)))}`);
  if (text === undefined) words.push('--data-binary @-');
  return (text === undefined ? `printf %s ${body.base64} | base64 -d | ` : '') + words.join(' \\\n  ');
}
