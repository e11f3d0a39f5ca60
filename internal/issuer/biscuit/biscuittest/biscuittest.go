// Package biscuittest makes and judges tokens with the official Biscuit library,
// which is Rust built for Node.js. Start from [Run].
package biscuittest

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/npmtest"
)

//go:embed run.mjs
var script string

// A Job describes a token. Private keys are written as ed25519-private/<hex> or
// secp256r1-private/<hex>.
type Job struct {
	RootKey string
	// Token, if set, is read and extended. Otherwise the first of Blocks is the authority.
	Token  string
	Blocks []Block
	Seal   bool
	// Authorizer is the Datalog that judges the token.
	Authorizer string
}

// A Block is a third party's if it has a private key.
type Block struct{ Datalog, Key string }

// A Result is what the library made of a [Job].
type Result struct {
	Token, RootPublicKey string
	RevocationIDs        []string
	// Verdict is allow, deny or evaluation_error. Detail is the library's error.
	Verdict, Detail string
}

// Run returns a result for each job, and fails the test if the library refuses a
// token or its Datalog.
func Run(t testing.TB, jobs ...Job) (results []Result) {
	t.Helper()
	input, err := json.Marshal(jobs)
	if err != nil {
		t.Fatal(err)
	}
	cmd := npmtest.Node(t, []string{"@biscuit-auth/biscuit-wasm"}, "--no-warnings", "--experimental-wasm-modules", "--input-type=module", "--eval", script)
	var complaints bytes.Buffer
	cmd.Stdin = bytes.NewReader(input)
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err == nil {
		err = json.Unmarshal(output, &results)
	}
	if err != nil || len(results) != len(jobs) {
		t.Fatalf("biscuit-wasm gave %d results for %d jobs: %v\n%s", len(results), len(jobs), err, &complaints)
	}
	return results
}
