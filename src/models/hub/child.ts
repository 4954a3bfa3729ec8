/** The process that downloads for `resolveModelSync`. Standard output holds its one answer. */
import { messageOf } from "../../support/errors.js";
import { fetchSnapshot, type SnapshotRequest } from "./snapshot.js";

export type ChildAnswer = { commit: string } | { error: string };

const answer: ChildAnswer = await fetchSnapshot(JSON.parse(process.argv[2]) as SnapshotRequest).then(
  (commit) => ({ commit }),
  (error: unknown) => ({ error: messageOf(error) }),
);
process.stdout.write(`\n${JSON.stringify(answer)}`);
