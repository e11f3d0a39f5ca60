// Writes rust.json: tokens made by the Rust implementation, with its verdicts.
// It also checks that Rust reads a token made by Tollgate.
//
//   npm install --prefix DIR @biscuit-auth/biscuit-wasm@0.6.0
//   node --experimental-wasm-modules rust.mjs DIR path/to/tollgate
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { pathToFileURL } from "node:url";

const [modules, tollgate] = process.argv.slice(2);
const { AuthorizerBuilder, Biscuit, KeyPair, PublicKey, SignatureAlgorithm } = await import(
  pathToFileURL(path.resolve(modules, "node_modules/@biscuit-auth/biscuit-wasm/module/biscuit.js"))
);

const request = (method, target, rest = "allow if true;") =>
  `operation("${method}", "${target}"); time(2030-01-01T00:00:00Z); ${rest}`;
const requests = [
  request("GET", "/search"),
  request("POST", "/charge"),
  request("POST", "/charge", "amount(5); allow if true;"),
  request("POST", "/charge", 'amount("5"); allow if true;'),
  request("GET", "/search", 'allow if entitlement("pro");'),
];

function allows(token, code) {
  const builder = new AuthorizerBuilder();
  builder.addCode(code);
  try {
    builder.buildAuthenticated(token).authorizeWithLimits({ max_facts: 1000, max_iterations: 100, max_time_micro: 5e6 });
    return true;
  } catch (error) {
    if (error.FailedLogic || error.Execution) return false;
    throw error;
  }
}

const pair = new KeyPair(SignatureAlgorithm.Ed25519);
function make(name, [authority, ...appended], { sealed = false, refused } = {}) {
  const builder = Biscuit.builder();
  builder.addCode(authority);
  let token = builder.build(pair.getPrivateKey());
  for (const code of appended) {
    const block = Biscuit.block_builder();
    block.addCode(code);
    token = token.appendBlock(block);
  }
  if (sealed) token = token.sealToken();
  const verdicts = requests.map((code) => allows(token, code));
  return { name, token: token.toBase64(), depth: appended.length, sealed, refused, allows: verdicts };
}

const pro = 'entitlement("pro");';
const onlySearch = 'check if operation("GET", "/search");';
const newer = (name, code) => make(name, [pro, code], { refused: "newer Datalog" });
const cases = [
  make("root", [pro]),
  make("attenuated", [pro, onlySearch]),
  make("sealed", [pro, onlySearch], { sealed: true }),
  make("five deep", [pro, ...Array(5).fill(onlySearch)]),
  make("expired", [pro, "check if time($t), $t < 2020-01-01T00:00:00Z;"]),
  make("amount", [pro, "check if amount($a), $a * 2 <= 10;"]),
  make("appended entitlement", ['entitlement("basic");', pro]),
  make("sets and strings", [pro, 'check if operation($m, $p), {"GET", "PUT"}.contains($m), $p.matches("^/s[a-z]+$");']),
  make("rule", [pro, 'safe($p) <- operation($m, $p), !($m === "POST"); check if safe($p) or amount(5);']),
  make("six deep", [pro, ...Array(6).fill(onlySearch)], { refused: "depth" }),
  make("set of bytes", [pro, "check if {hex:01, hex:02} === {hex:01, hex:03};"], { refused: "a set holds only" }),
  newer("lenient equality", 'check if operation($m, $p), $m == "GET";'),
  newer("lazy or", "check if false || true;"),
  newer("reject if", 'reject if operation("POST", $p);'),
  newer("check all", 'check all operation($m, $p), $m === "GET";'),
  newer("array", "check if [1, 2].contains(1);"),
  newer("trusting", "check if entitlement($e) trusting previous;"),
];
const root = pair.getPublicKey().toString().replace("ed25519/", "");
fs.writeFileSync(new URL("rust.json", import.meta.url), JSON.stringify({ root, requests, cases }, null, 2) + "\n");

const keys = fs.mkdtempSync(path.join(os.tmpdir(), "keys"));
try {
  const license = (...args) => execFileSync(tollgate, ["license", ...args], { encoding: "utf8", stdio: "pipe" }).trim();
  license("keygen", "--out", keys);
  const { x } = createPublicKey(fs.readFileSync(path.join(keys, "issuer.pub"))).export({ format: "jwk" });
  const issuer = PublicKey.fromString(Buffer.from(x, "base64url").toString("hex"), SignatureAlgorithm.Ed25519);
  const minted = license("token", "mint", "--key", path.join(keys, "issuer.key"), "--entitlement", "pro", "--expires", "2090-01-01");
  const narrowed = license("token", "attenuate", "--allow", "GET /se*", "--seal", minted);
  const verdicts = (text) => requests.map((code) => allows(Biscuit.fromBase64(text, issuer), code));
  assert.deepEqual(verdicts(minted), [true, true, true, true, true]);
  assert.deepEqual(verdicts(narrowed), [true, false, false, false, true]);
  console.log("Rust accepts Tollgate's tokens.");
} finally {
  fs.rmSync(keys, { recursive: true });
}
