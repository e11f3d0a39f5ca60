package capability

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/biscuittest"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

var (
	firstSeed = flag.Uint64("biscuit.seed", 0, "the first seed of the comparison with biscuit-wasm")
	seedCount = flag.Uint64("biscuit.seeds", 400, "how many seeds it tries")
)

func privateText(s signer) string {
	return fmt.Sprintf("%s-private/%x", algorithms[s.public.algorithm].name, s.secret)
}

// randomJobs returns one random token twice: for the library to write, and with
// its first blocks, or all, written here.
func randomJobs(seed uint64) []biscuittest.Job {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	rootKey := testSigner(algorithm(g.IntN(2)), 7)
	theirs := biscuittest.Job{RootKey: privateText(rootKey), Authorizer: g.datalog("<authorizer>"), Seal: g.IntN(4) == 0}
	ours := theirs
	count := 1 + g.IntN(4)
	written := 1 + g.IntN(count+1)
	for i := range count {
		b := biscuittest.Block{Datalog: g.datalog("<block>")}
		party := []*signer{nil, nil, &partner, &auditor}[g.IntN(4)]
		if i > 0 && party != nil {
			b.Key = privateText(*party)
		}
		theirs.Blocks = append(theirs.Blocks, b)
		switch grant := (Grant{Datalog: []string{b.Datalog}}); {
		case i >= written:
			ours.Blocks = append(ours.Blocks, b)
		case i == 0:
			ours.Token = must(extend(new(envelope), rootKey, tables{}, grant))
		case party != nil:
			ours.Token = appendThirdParty(ours.Token, *party, b.Datalog)
		default:
			ours.Token = must(Attenuate(ours.Token, grant))
		}
	}
	if ours.Seal && ours.Blocks == nil {
		ours.Token = must(Attenuate(ours.Token, Grant{Seal: true}))
		ours.Seal = false
	}
	return []biscuittest.Job{theirs, ours}
}

// fullOutcome is outcome, but for a denial it looks for an error in the checks and
// policies after it too. The gateway stops at the first failure, and the library goes on.
func fullOutcome(token *Token, p *Policy) string {
	got := outcome(token.Authorize(new(Steps), p, nil))
	if got != "deny" {
		return got
	}
	scoped := *p
	scoped.scoped = true
	w := &world{blocks: token.blocks}
	w.load(&scoped, nil)
	for _, b := range append([]block{p.block}, token.blocks...) {
		for _, c := range b.checks {
			w.passes(c)
		}
	}
	for _, v := range p.verdicts {
		if w.passes(v.when) {
			break
		}
	}
	if w.err != nil {
		return "evaluation_error"
	}
	return got
}

func TestVerdictsAreTheOfficialLibrarys(t *testing.T) {
	const batch = 2000
	verdicts, operatorsSeen := map[string]int{}, map[operator]bool{}
	for from, end := *firstSeed, *firstSeed+*seedCount; from < end; from += batch {
		var jobs []biscuittest.Job
		for seed := from; seed < min(from+batch, end); seed++ {
			jobs = append(jobs, randomJobs(seed)...)
		}
		results := biscuittest.Run(t, jobs...)
		for i, want := range results {
			job := jobs[i-i%2]
			about := fmt.Sprintf("seed %d: %q, judged by %q", from+uint64(i/2), job.Blocks, job.Authorizer)
			token, err := Verify(want.Token, must(verify.ParsePublicKey([]byte(want.RootPublicKey))))
			if err != nil {
				t.Fatalf("%s: %v", about, err)
			}
			got := fullOutcome(token, must(ParsePolicy(job.Authorizer)))
			if got != want.Verdict || got != results[i-i%2].Verdict {
				t.Errorf("%s: got %s, want %s %s", about, got, want.Verdict, want.Detail)
			}
			if !slices.Equal(token.BlockIDs, mapSlice(want.RevocationIDs, revocation.Canonical)) {
				t.Errorf("%s: the block ids are not those of %v", about, want.RevocationIDs)
			}
			verdicts[got]++
			noteOperators(token, operatorsSeen)
		}
	}
	t.Logf("verdicts: %v", verdicts)
	if *seedCount < 400 {
		return // a run that repeats a few seeds
	}
	for _, verdict := range []string{"allow", "deny", "evaluation_error"} {
		if uint64(verdicts[verdict]) < *seedCount/10 {
			t.Errorf("only %d tokens got %s", verdicts[verdict], verdict)
		}
	}
	for o := range opValue {
		// The library writes no eager operator, and takes no external function.
		if !operatorsSeen[o] && o != opEagerAnd && o != opEagerOr && !o.external() {
			t.Errorf("no token had the operator %+v", operators[o])
		}
	}
}

func noteOperators(token *Token, seen map[operator]bool) {
	for _, b := range token.blocks {
		for _, q := range b.queries() {
			for _, e := range q.expressions {
				e.walk(func(e *expression) { seen[e.operator] = true })
			}
		}
	}
}
