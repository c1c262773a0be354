// These objects need no translation, because our names for their members are the shared ones. If
// one of those members is renamed or changes its type, this file no longer compiles.
import type { Format } from '../headers/forwarding/hops';
import type { Trust } from '../headers/forwarding/trust';
import type { BusyCounter, Counters } from '../record/busy-counter';
import type { PushedValue, StateBranch } from '../record/state-branch';
import type { Peer } from '../request/peer';
import type { Settings } from '../request/settings';
import type * as Shared from './shared-objects';

type Matches<Ours extends Theirs & Record<keyof Theirs, unknown>, Theirs> = Ours;

export type SameNames = [
  Matches<Required<StateBranch>, Shared.SharedBranch>,
  Matches<PushedValue, Shared.SharedPush>,
  Matches<BusyCounter, Shared.SharedCounter>,
  Matches<Counters, Shared.SharedCounters>,
  Matches<Settings, Shared.SharedSettings>,
  // `Required` alone would drop the call signature.
  Matches<Trust & Required<Trust>, Shared.SharedTrust>,
  Matches<Peer, Shared.SharedPeer>,
  Matches<Format, Shared.SharedFormat>,
];
