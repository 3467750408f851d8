// The build makes these modules from web/.
declare module 'page:*' {
  const assets: import('./page.ts').PageAssets;
  export default assets;
}
