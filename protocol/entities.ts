/** What the HTTP API returns. Fields are snake_case, as on the wire. */

/** Bytes from and to visitors, heads included. */
export interface Traffic {
  user_read: number;
  user_write: number;
}

export interface ProxyState {
  status: 'connected' | 'disconnected';
  traffic: Traffic;
}

export interface ProxyEntity extends ProxyState {
  index: number;
  identity: string;
  name: string;
  url: string;
  traffic_limit: number | null;
  created_at: string;
}

/** The only time that a proxy's password is shown. */
export interface ProxyWithCredentials extends ProxyEntity {
  username: string;
  password: string;
}
