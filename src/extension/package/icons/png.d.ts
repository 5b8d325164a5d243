// scripts/build.mjs turns an imported PNG file into its contents in base64.
declare module "*.png" {
  const base64: string;
  export default base64;
}
