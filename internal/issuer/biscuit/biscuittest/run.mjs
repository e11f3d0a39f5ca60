// Reads the jobs of biscuittest.go as JSON, and writes their results.
import path from "node:path";
import { json } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

console.log = () => {}; // the library announces itself
performance.now = () => 0; // it gives rules a millisecond, whatever limits it is told
const { AuthorizerBuilder, Biscuit, KeyPair, PrivateKey } = await import(
  pathToFileURL(path.join(process.env.NODE_MODULES, "@biscuit-auth/biscuit-wasm/module/biscuit.js"))
);

const pairOf = (text) => KeyPair.fromPrivateKey(PrivateKey.fromString(text));

function filled(builder, datalog) {
  builder.addCode(datalog);
  return builder;
}

function append(token, { Datalog, Key }) {
  const block = filled(Biscuit.block_builder(), Datalog);
  if (!Key) return token.appendBlock(block);
  const party = pairOf(Key);
  return token.appendThirdPartyBlock(party.getPublicKey(), token.getThirdPartyRequest().createBlock(party.getPrivateKey(), block));
}

function judge(token, datalog) {
  try {
    const authorizer = filled(new AuthorizerBuilder(), datalog).buildAuthenticated(token);
    authorizer.authorizeWithLimits({ max_facts: 10000, max_iterations: 1000, max_time_micro: 60e6 });
    return { Verdict: "allow" };
  } catch (error) {
    if (!error.FailedLogic && !error.Execution) throw error;
    return { Verdict: error.Execution ? "evaluation_error" : "deny", Detail: JSON.stringify(error) };
  }
}

function run(job) {
  const root = pairOf(job.RootKey);
  const blocks = [...(job.Blocks ?? [])];
  const first = job.Token
    ? Biscuit.fromBase64(job.Token, root.getPublicKey())
    : filled(Biscuit.builder(), blocks.shift().Datalog).build(root.getPrivateKey());
  const extended = blocks.reduce(append, first);
  const text = (job.Seal ? extended.sealToken() : extended).toBase64();
  const token = Biscuit.fromBase64(text, root.getPublicKey()); // as a server would get it
  return {
    Token: text,
    RootPublicKey: root.getPublicKey().toString(),
    RevocationIDs: token.getRevocationIdentifiers(),
    ...judge(token, job.Authorizer),
  };
}

const results = (await json(process.stdin)).map((job) => {
  try {
    return run(job);
  } catch (error) {
    console.error(error instanceof Error ? error : JSON.stringify(error), "in", JSON.stringify(job));
    process.exit(1);
  }
});
process.stdout.write(JSON.stringify(results));
