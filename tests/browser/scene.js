// A node with some of everything, and the address of each view of it.

import { forked } from "./harness.js";

export async function scene(stage) {
  const {
    id: ledger,
    author,
    follower: node,
  } = await forked(stage, ["pay Ann: 40"], ["pay Bob: 40", "close the account"]);
  const witness = await stage.daemon("--cosign");
  const lines = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join("\n");

  const { id: news } = await author.json("create", "news");
  await author.run(
    ["append", "news", "--lines", "-"],
    lines(300, (index) => `Bulletin ${index}: the ferry leaves on time.`),
  );
  await author.run(
    ["attach", "news", "-", "--name", "timetable.pdf", "--text", "The winter timetable"],
    "x".repeat(480_000),
  );
  await author.run(["append", "news", "No sailings on Sunday, because of the storm."]);
  await witness.follow(author, "news", "--mode", "witness");
  await node.follow(author, "news", "--tail", "6", "--witness", witness.id);
  await node.run(["read", "news", "--from", "40", "--count", "90"]);
  await node.run(["clear", "news", "--from", "100", "--count", "30"]);

  await author.run(["create", "sensors"]);
  await author.run(
    ["append", "sensors", "--lines", "-"],
    lines(4000, (index) => `reading ${index}: ${"0".repeat(90)}`),
  );
  await node.run(["follow", (await author.json("link", "sensors")).link, "--name", "sensors", "--quota", "150kB"]);
  await node.run(["sync", "sensors"]).catch(() => "its quota pauses it");

  const { id: diary } = await node.json("create", "diary", "--private");
  await node.run(["append", "diary", "Dear diary, today the ledger forked."]);
  const { id: club } = await node.json("group", "create", "book club", "--label", "Ann");
  await author.run(["join", (await node.json("group", "invite", club)).invite, "--name", "club", "--label", "Bob"]);
  await node.run(["append", club, "Shall we read the second volume next?"]);
  await author.run(["sync", "club"]);
  await author.run(["append", "club", "Yes, and I will bring the cake."]);
  await node.run(["sync", club]);

  const views = {
    overview: ["#/", "ledger has forked"],
    feed: [`#/feed/${news}`, "A file is fetched"],
    "private-feed": [`#/feed/${diary}`, "Show with the read key"],
    group: [`#/feed/${club}`, "With this link, a mirror"],
    fork: [`#/fork/${ledger}`, "What this proves"],
    certificate: [`#/certificate/${news}`, "How it links the two digests"],
    verify: ["#/verify", "Drop a proof file here"],
  };
  return { node, views };
}
