/** Path prefixes, and the ways in which an upstream might read a path. */

/** What servers disagree on: encoded dots and slashes, backslashes, parameters, empty segments, and control characters. */
const AMBIGUOUS = /%(2e|2f|5c|25|3b|3f|23|[01][0-9a-f]|c0|c1|u|ef%bc)|[\\;]|\/\/|\/\.\./i;

export const isPrefix = (text: string): boolean => /^(\/[\w~@:+=,.-]+)+$/.test(text) && !/\/\.+(\/|$)/.test(text);

/** By whole segments. */
export const isUnder = (path: string, prefix: string): boolean =>
  path.startsWith(prefix) && ['', '/', '?'].includes(path.charAt(prefix.length));

export const isAmbiguous = (path: string): boolean => AMBIGUOUS.test(path);

/** A path as lenient servers read it, in small letters: with its dot segments, and with them resolved. */
export function lenientReadings(path: string): string[] {
  let decoded = path;
  for (let round = 0; round < 3; round++) {
    decoded = decoded.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
  }
  const segments = decoded
    .normalize('NFKC')
    .toLowerCase()
    .split(/[/\\]/)
    .map((segment) => segment.replace(/[;?#\0].*/s, '').trim());
  const resolved: string[] = [];
  for (const segment of segments) {
    if (segment === '..') resolved.pop();
    else if (!/^\.?$/.test(segment)) resolved.push(segment);
  }
  return [segments, resolved].map(
    (all) =>
      `/${all
        .map((segment) => segment.replace(/\.+$/, ''))
        .filter(Boolean)
        .join('/')}`,
  );
}
