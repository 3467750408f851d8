import { expect, test } from 'vitest';
import { rulesFor } from '../../agent/src/tunnel/guard-rules.ts';
import { isEmailAllowed } from '../../protocol/guards.ts';
import { isFetchableClientId, mayReturnTo } from '../../src/guards/mcp/client-rules.ts';
import { scopesFor, scopesOf } from '../../src/guards/scopes.ts';

const scopes = scopesOf(
  rulesFor({ password: 'a', openPath: '/hooks/', paths: { '/admin': { bearer: 'b' }, '/slow': { rateLimit: '1/s' } } }),
);
const prefixesFor = (path: string) => scopesFor(scopes, path).map(({ prefix }) => prefix || '/');

test.each([
  ['/hooks', ['/hooks']],
  ['/hooks/a%20b', ['/hooks']],
  ['/hooksx', ['/']],
  ['/admin/a', ['/admin']],
  ['/slow', ['/', '/slow']],
])('%s is judged by %j', (path, prefixes) => expect(prefixesFor(path)).toEqual(prefixes));

test.each(['/hooks/..%2fa', '/hooks/..;/a', '/hooks//a', '/hooks/..\\a', '/hooks/%252e%252e/a', '/HOOKS', '/%68ooks'])(
  '%s is not open',
  (path) => expect(prefixesFor(path)).toContain('/'),
);

test.each([
  '/ADMIN',
  '/%61dmin',
  '//admin',
  '/admin;a',
  '/hooks/..%2fadmin',
  '/a/..;/admin',
  '/admin./a',
  '/admin%2f..%2fa',
])("%s must pass /admin's guard", (path) => expect(prefixesFor(path)).toContain('/admin'));

test('an address is allowed whole, or by its whole domain', () => {
  const emails = [
    'Ann@Example.com',
    'kim@a.org',
    'x@notexample.com',
    'x@a.example.com',
    'x@evil.com@example.com',
    '\u212aim@a.org',
  ];
  expect(emails.map((email) => isEmailAllowed(email, ['@example.com', 'kim@a.org']))).toEqual([
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
});

test("a client's document is fetched from a public name only, and it returns only where it said", () => {
  const refused = [
    'http://a.com/c',
    'https://127.0.0.1/c',
    'https://[::1]/c',
    'https://2130706433/c',
    'https://a.localhost/c',
    'https://a.internal/c',
    'https://a/c',
    'https://a.com:22/c',
    'https://a.com/',
    'https://u@a.com/c',
  ];
  expect([isFetchableClientId('https://a.com/c.json'), refused.filter(isFetchableClientId)]).toEqual([true, []]);
  const client = { client_name: 'a', redirect_uris: ['https://a.com/back', 'http://127.0.0.1/back'] };
  const wanted = [
    'https://a.com/back',
    'http://127.0.0.1:5/back',
    'https://a.com/back/x',
    'https://a.com:5/back',
    'javascript:1',
  ];
  expect(wanted.map((uri) => mayReturnTo(client, uri))).toEqual([true, true, false, false, false]);
});
