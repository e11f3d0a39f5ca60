package adapter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/util/checkout"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error that says %q", err, text)
	}
}

func TestEachRunIsFresh(t *testing.T) {
	set, hash := loadCode(t, onceCode)
	want := []capability.Fact{{Name: "total", Terms: []capability.Term{capability.Integer(-120), capability.String("99.50"), capability.String("9223372036854775808")}}, {Name: "seen"}}
	var all sync.WaitGroup
	for range 2 * maxRunning {
		all.Go(func() {
			got, err := set.Run(t.Context(), hash, []byte(`[{"fact":"total","args":["-120","99.50","9223372036854775808"]},{"fact":"seen","args":[]}]`))
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("got %v, %v", got, err)
			}
		})
	}
	all.Wait()
}

func badResults() map[string]string {
	const one, shape = `{"fact":"a","args":[]}`, "not UTF-8 JSON"
	results := map[string]string{
		``: shape, `null`: shape, one: shape, `[] []`: shape, `[null]`: shape, `[{"fact":"a"}]`: shape,
		`[{"fact":"a","args":[1]}]`: shape, `[{"fact":"a","args":[null]}]`: shape, `[{"fact":"a","args":["` + "\xff" + `"]}]`: shape,
		`[{"args":[]}]`: "whose name", `[{"fact":"time ","args":[]}]`: "whose name",
		`[{"fact":"\u0074ime","args":[]}]`:                                 "reserved",
		"[" + strings.Repeat(one+",", maxFacts) + one + "]":                "32 facts",
		`[{"fact":"a","args":[` + strings.Repeat(`"",`, maxArgs) + `""]}]`: "8 arguments",
		`[{"fact":"a","args":["` + strings.Repeat("x", maxText+1) + `"]}]`: "1024 bytes",
	}
	for name := range strings.FieldsSeq("operation correlation_id time prior_event delegation_chain depth adapter_hash entitlement") {
		results[fmt.Sprintf(`[%s,{"fact":%q,"args":["1"]}]`, one, name)] = "reserved fact " + name
	}
	return results
}

func TestBadResults(t *testing.T) {
	set, hash := loadCode(t, echoCode)
	results := badResults()
	results["[]"+strings.Repeat(" ", maxResult)] = "no NUL"
	results[strings.Repeat(" ", MaxBody+1)] = "larger than 10 MiB"
	for result, reason := range results {
		_, err := set.Run(t.Context(), hash, []byte(result))
		wantError(t, err, reason)
	}
	if _, err := set.Run(t.Context(), hash, append([]byte("[]"), make([]byte, MaxBody-2)...)); err != nil {
		t.Errorf("the largest body: %v", err)
	}
}

func FuzzParseFacts(f *testing.F) {
	for result := range badResults() {
		f.Add([]byte(result))
	}
	f.Add([]byte(`[{"fact":"a","args":["1"]}]`))
	f.Fuzz(func(t *testing.T, result []byte) {
		facts, _ := parseFacts(result)
		if len(facts) > maxFacts || slices.ContainsFunc(facts, func(f capability.Fact) bool { return capability.Reserved(f.Name) }) {
			t.Errorf("%q gave %v", result, facts)
		}
	})
}

func TestBadGuests(t *testing.T) {
	for _, c := range []struct {
		module []byte
		reason string
	}{
		{assemble(1, entry, trapCode), "unreachable"},
		{assemble(1, entry, wildCode), "outside its memory"},
		{assemble(1, entry, greedyCode), "unreachable"},
		{assemble(maxMemory/pageSize, entry, echoCode), "no room"},
	} {
		set, hash := loadModule(t, c.module)
		_, err := set.Run(t.Context(), hash, []byte("[]"))
		wantError(t, err, c.reason)
	}
}

// The guest runs on the caller's goroutine, so a return shows that it has stopped.
func TestEndlessGuestsAreStopped(t *testing.T) {
	for _, code := range [][]byte{loopCode, forkCode} {
		set, hash := loadCode(t, code)
		body := make([]byte, 100)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		if _, err := set.Run(ctx, hash, body); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("after the request ended: got %v", err)
		}
		cancel()
		set.runLimit = 20 * time.Millisecond
		if _, err := set.Run(t.Context(), hash, body); !errors.Is(err, errTimeout) {
			t.Errorf("at the time limit: got %v", err)
		}
	}
}

func TestBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		set, hash := loadCode(t, echoCode)
		run := func(want error) {
			if _, err := set.Run(t.Context(), hash, []byte("[]")); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
		for range maxRunning {
			if err := set.acquire(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		run(ErrBusy) // after its wait
		var waiting sync.WaitGroup
		for range maxWaiting {
			waiting.Go(func() { run(nil) })
		}
		synctest.Wait()
		run(ErrBusy) // the line is full
		set.release()
		waiting.Wait()
		set.Close()
		run(ErrBusy)
	})
}

func TestUnknownHash(t *testing.T) {
	set, _ := loadCode(t, echoCode)
	for _, s := range []*Set{set, nil} {
		if _, err := s.Run(t.Context(), strings.Repeat("0", 64), nil); !errors.Is(err, ErrUnknown) {
			t.Errorf("got %v", err)
		}
	}
}

func TestLoadRefuses(t *testing.T) {
	for reason, module := range map[string][]byte{
		"a.wasm: not a WASM module": []byte("text"),
		"must export extract_facts": assemble(1, "other", echoCode),
		"64 MiB":                    assemble(maxMemory/pageSize+1, entry, echoCode),
		"larger than 10 MiB":        make([]byte, maxModule+1),
	} {
		_, err := Load(dirWith(t, module))
		wantError(t, err, reason)
	}
	if _, err := Load(filepath.Join(t.TempDir(), "none")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing directory: got %v", err)
	}
}

func loadExample(t testing.TB) (set *Set, hash string) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short builds no programs")
	}
	if err := checkout.Depend(); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "charge.wasm")
	build := exec.CommandContext(t.Context(), "go", "build", "-buildmode=c-shared", "-o", path, "../../../../examples/adapters/charge")
	build.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	module, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return loadModule(t, module)
}

func TestExample(t *testing.T) {
	set, hash := loadExample(t)
	const fields = `"amount":"99.50","currency":"eur"}`
	charge := []capability.Fact{{Name: "charge", Terms: []capability.Term{capability.Integer(9950), capability.String("EUR")}}}
	for body, want := range map[string][]capability.Fact{
		`{` + fields: charge,
		// This one makes the guest's heap grow over the place where the body was.
		`{` + strings.Repeat(`"a":1,`, 10000) + fields: charge,
		`{` + fields + strings.Repeat(" ", 64<<10):     {},
		`{"Amount":900,` + fields:                      {},
		``:                                             {},
	} {
		set.runLimit = time.Minute
		if got, err := set.Run(t.Context(), hash, []byte(body)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%.40s: got %v, %v, want %v", body, got, err, want)
		}
	}
}

func BenchmarkExample(b *testing.B) {
	set, hash := loadExample(b)
	for b.Loop() {
		if _, err := set.Run(b.Context(), hash, []byte(`{"amount":"99.50","currency":"EUR"}`)); err != nil {
			b.Fatal(err)
		}
	}
}
