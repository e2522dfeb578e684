// What the page reads of the daemon's answers. openapi.json has all of their fields.

interface Span {
  start: number;
  end: number;
}

interface Status {
  peer_id: string;
  addresses: string[];
  reachability: "unknown" | "public" | "local" | "relayed" | "unreachable";
  peers: Peer[];
  redialling: string[];
  dial_failures?: { address: string; cause: string }[];
  cloned_peers?: string[];
  offline: boolean;
  feeds: Feed[];
  stored_bytes?: number;
  storage_error: string | null;
  cosign_error?: string | null;
  hosts?: Host[];
  light?: { watchers: { peer_id: string; independent: boolean }[]; uses_shards: boolean };
}

interface Host {
  peer_id: string;
  name: string;
  state: "ok" | "connecting" | "full" | "gone" | "removed" | "forgotten";
  quota: number | null;
}

interface Client {
  name: string;
  bytes: number;
  quota: number | null;
  feeds: number;
  full: boolean;
  connected: boolean;
  last_seen: string;
}

interface Peer {
  peer_id: string;
  address: string;
  transport: "tcp" | "quic" | "relay";
  inbound: boolean;
  since: string;
}

interface Feed {
  id: string;
  name: string | null;
  length: number;
  held: number;
  cleared: number;
  bytes: number;
  file_bytes?: number;
  files?: "all" | "on-demand";
  digest: string;
  mode: "full" | "sparse" | "witness";
  tail: number;
  writable: boolean;
  has_read_key: boolean;
  followed: boolean;
  state: "ok" | "recovering" | "forked";
  fork_settled?: boolean;
  takes_appends?: boolean;
  paused_by_store?: boolean;
  recovery: { waiting_for: string } | null;
  paused: string | null;
  quorum: { witnesses: string[]; required: number; not_cosigned?: boolean; waiting_for: string | null } | null;
  cosignatures: { witness: string; length: number; signed_at: string }[];
  peers: FeedPeer[];
  identity?: { state: "ok" | "pending" | "contested" | "dead"; manager: boolean; group: boolean; feeds: number };
  part_of?: Part[];
}

interface FeedPeer {
  peer_id: string;
  connected: boolean;
  length: number;
  standing: "confirmed" | "checking" | "unproven" | "other_branch";
  confirmed_length: number;
  confirmed_newest: Span;
  has_all?: boolean;
  lacks_files?: boolean;
  last_heard: string;
  late?: boolean;
  may_hold_more?: boolean;
}

interface Part {
  identity: string;
  identity_name?: string;
  role: "member" | "roster" | "owner" | "former";
  label: string | null;
  pinned: number | null;
  disowned_from?: number;
}

interface Identity {
  id: string;
  name: string | null;
  reason: string | null;
  manager: boolean;
  group: boolean;
  roster: string | null;
  feeds: Member[];
}

interface Member {
  id: string;
  label: string;
  pinned: number | null;
  continues: string | null;
  length: number;
  held: number;
  forked: boolean;
  own: boolean;
}

interface Payload {
  text?: string;
  base64?: string;
}

interface Entry extends Payload {
  feed?: string;
  index: number;
  disputed: boolean;
  file?: FileInfo;
}

interface FileInfo {
  name: string;
  size: number;
  type: string;
  blake3: string;
}

interface HeldFile {
  feed: string;
  index: number;
  bytes: number;
  complete: boolean;
}

interface Ranges {
  held: Span[];
  cleared: Span[];
}

interface Fork {
  feed: string;
  title: string;
  own: boolean;
  agreed_length: number;
  agreed_digest: string;
  differ_length: number;
  located: boolean;
  branches: [Branch, Branch];
  length: number;
  holding: string;
  source: string | null;
  found_at: string;
  pins?: Pin[];
  settled: boolean;
  advice: { text: string; commands?: string[] }[];
}

interface Branch {
  length: number;
  digest: string;
  standing: "disputed" | "pinned" | "disowned";
  held: boolean;
  shared_length: number;
  peers?: string[];
  entry: Payload | null;
  file?: FileInfo;
  encrypted: boolean;
  grant?: boolean;
  /** In bytes of the entry. */
  differences?: Span[];
  pinned_by?: string[];
}

interface Pin {
  identity: string;
  name: string | null;
  length: number;
  on_trunk: boolean;
  keeps: string;
  next: string | null;
  next_label: string | null;
}

interface SignedHead {
  length: number;
  digest: string;
  signature: string;
}

interface ForkProof {
  heads: [SignedHead, SignedHead];
}

interface Verdict {
  valid: boolean;
  message: string;
  type?: string;
  feed?: string;
  owned?: boolean;
  entry?: { file?: FileInfo };
}

/** A certificate, worked out by `src/commands/ui/drawing.rs`. */
interface Drawing {
  from: { length: number; digest: string };
  to: { length: number; digest: string };
  vertices: Vertex[];
}

interface Vertex extends Span {
  label: string;
  sent: boolean;
}

interface SharedLink {
  link: string;
  /** Its rows, in which a dark module is `1`. */
  qr: string[];
}

/** One screen. `refresh` brings it up to date, and may fail if the daemon is away. */
interface View {
  element: HTMLElement;
  refresh(): Promise<void>;
}

type Child = Node | string | false | null | undefined | Child[];
