// The pool alone, so that the bundle does not carry undici's fetch, caches and mocks.
declare module 'undici/lib/dispatcher/pool.js' {
  export { Pool as default } from 'undici';
}
