// The build makes this module: the agent's npm tarball, in base64.
declare module 'agent:tarball' {
  const base64: string;
  export default base64;
}
