/** How to reach a hub or an agent. What is left out comes from the environment, and then from the profile. */
export interface ConnectionOptions {
  address?: string;
  /** The admin token, a gateway token, or a token from `portspan engine token`. */
  token?: string;
  /** An Ed25519 or RSA private key: its path, or its text. */
  key?: string;
  /** The profile's name; `default` if not given. */
  profile?: string;
  signal?: AbortSignal;
  onWarning?(message: string): void;
  /** For a key that has one. */
  askPassphrase?(question: string): Promise<string>;
}
