package books

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

// spend is the process that TestKill kills. It prints a line for each
// settled call, and leaves one more hold open throughout.
func spend(t *testing.T, dir string) {
	var redis *redis.Config
	if url := os.Getenv("BOOKS_REDIS"); url != "" {
		redis = redisAt(t, url)
	}
	r, buyer := open(t, dir, redis), Buyer{Sponsor: os.Getenv("BOOKS_SPONSOR"), License: "lic {1}"}
	r.hold(buyer, usd.Dollar)
	for {
		r.hold(buyer, 1001).Settle(Use{Cost: 1000})
		fmt.Println()
	}
}

func TestKill(t *testing.T) {
	if dir := os.Getenv("BOOKS_DIR"); dir != "" {
		spend(t, dir)
	}
	eachStore(t, func(t *testing.T, r rig) {
		buyer := r.buyer(100*usd.Dollar, budget(50*usd.Dollar, policy.Total))
		var spent usd.Amount
		expired := 0
		for _, killAt := range []int{1, 300, 9000} { // the last is past some compactions
			check(t, errors.Join(r.Close(), r.config.Audit.Close()))
			child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestKill$")
			child.Env = append(os.Environ(), "BOOKS_DIR="+r.config.Dir, "BOOKS_SPONSOR="+buyer.Sponsor)
			out, err := child.StdoutPipe()
			check(t, errors.Join(err, child.Start()))
			calls := 0
			for lines := bufio.NewScanner(out); lines.Scan(); {
				calls++
				if lines.Text() != "" {
					t.Fatal(lines.Text())
				} else if calls == killAt {
					check(t, child.Process.Kill())
				}
			}
			_ = child.Wait()
			journal := read(t, r.config.Dir, journalName)
			r = r.restart()
			s, err := r.Show(t.Context(), buyer.Sponsor)
			check(t, err)
			switch extra := s.Spent - spent - usd.Dollar - usd.Amount(calls)*1000; extra { // the call in flight
			case 0, 1000:
				expired++
			case 1001:
				expired += 2
			default:
				t.Fatalf("after %d calls the spending is off by %d", calls, extra)
			}
			spent = s.Spent
			r.want(buyer, spent, 0)
			r.audited("hold_expired", expired)

			// A recovery that stopped after the rows finds the same journal again.
			check(t, r.Close())
			check(t, os.WriteFile(filepath.Join(r.config.Dir, journalName), journal, 0o600))
			b, err := Open(Config{Dir: r.config.Dir, Redis: r.config.Redis})
			check(t, err)
			rig{b, t}.want(buyer, spent, 0)
			check(t, b.Close())
		}
	})
}

// The files are copied while nothing runs, which is what a kill leaves. Hours
// pass, so leases end and counters are evicted.
func TestCrashAtAnyMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		r := open(t, t.TempDir(), nil)
		buyer := r.buyer(100*usd.Dollar, budget(50*usd.Dollar, policy.Month))
		var spent usd.Amount
		var holds []*Hold
		for range 60 {
			if random.IntN(3) == 0 {
				time.Sleep([]time.Duration{time.Second, 3 * time.Minute, 40 * time.Minute}[random.IntN(3)])
			}
			if len(holds) == 0 || random.IntN(3) == 0 {
				holds = append(holds, r.hold(buyer, 2*cent))
			} else {
				cost := usd.Amount(random.IntN(4)) * cent
				holds[0].Settle(Use{Cost: cost})
				holds, spent = holds[1:], spent+cost
			}
			if random.IntN(10) == 0 {
				r.compact()
			}
			synctest.Wait()
			dir := t.TempDir()
			check(t, os.CopyFS(dir, os.DirFS(r.config.Dir)))
			after := open(t, dir, nil)
			after.want(buyer, spent+usd.Amount(len(holds))*2*cent, 0)
			after.audited("hold_expired", len(holds))
			check(t, errors.Join(after.Close(), after.config.Audit.Close()))
		}
	})
}

type countingStore struct {
	ledger.Store
	writes int
}

func (s *countingStore) Update(ctx context.Context, changes []*ledger.Change) {
	s.writes++
	s.Store.Update(ctx, changes)
}

func TestCallsShareWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := open(t, t.TempDir(), nil)
		counted := &countingStore{Store: r.db}
		check(t, r.meter.Close())
		r.meter = meter.New(meter.Config{Store: counted, Reclaims: true})
		buyer := r.buyer(100*usd.Dollar, budget(20*usd.Dollar, policy.Month))
		for range 1000 {
			r.hold(buyer, 25*cent).Settle(Use{Cost: cent / 10})
			synctest.Wait()
		}
		if counted.writes > 10 {
			t.Fatalf("%d writes for 1000 calls", counted.writes)
		}
	})
}

func TestStoredFormats(t *testing.T) {
	const id = "01900000-0000-7000-8000-000000000001"
	sponsors, journal := read(t, "testdata/sponsors-v1.json"), read(t, "testdata/holds-v1.journal")
	prepare := func(sponsors, journal []byte) string {
		dir := t.TempDir()
		db, err := bolt.Open(dir)
		check(t, err)
		_, err = db.SwapSetting(sponsorsSetting, string(sponsors))
		row := ledger.Row{Hour: 480000, Cycle: ledger.Cycle{Anchor: 1}, Holders: []ledger.Holder{{Node: 77, Epoch: 2, Leases: []ledger.Lease{{Hour: 480000, Used: 1e8, Ceiling: 5e9}}}}}
		row.Record(480000, 1e8)
		db.Update(t.Context(), []*ledger.Change{{Key: ledger.Key{License: "sponsor:" + id, Meter: "usd"}, Apply: func([]byte) ([]byte, []ledger.Past, error) { return row.Encode(), nil, nil }}})
		check(t, errors.Join(err, db.Close(), os.WriteFile(filepath.Join(dir, journalName), journal, 0o600)))
		return dir
	}
	// $0.10 is stored, $0.20 is not, and two holds of $0.50 are open, one of them audited.
	r := open(t, prepare(sponsors, append(journal, `{"id":5,"spo`...)), nil)
	if s := r.want(Buyer{Sponsor: id, License: "lic"}, 130*cent, 0); s.Name != "Acme" || s.State != StatePaused || s.Funded != 20*usd.Dollar || s.CreatedAt.Year() != 2024 {
		t.Fatal(s)
	}
	r.audited("hold_expired", 1)

	// Version 2: the $0.20 that is not stored is not in the audit log either, and one hold is open.
	r = open(t, prepare(sponsors, read(t, "testdata/holds-v2.journal")), nil)
	r.want(Buyer{Sponsor: id, License: "lic"}, 80*cent, 0)
	r.audited("key_used", 1)
	if log := read(t, r.config.Dir, "audit.log"); !bytes.Contains(log, []byte(`"model":"m","detail":"estimated","cost_usd":0.20,"charge_usd":0.30,"counts":{"input_tokens":1,`)) {
		t.Errorf("the audit log is %s", log)
	}

	newer := func(data []byte) []byte { return bytes.Replace(data, []byte(`"v":1`), []byte(`"v":3`), 1) }
	for dir, want := range map[string]error{
		prepare(newer(sponsors), journal):            bolt.ErrNewer,
		prepare(sponsors, newer(journal)):            bolt.ErrNewer,
		prepare(sponsors[1:], journal):               bolt.ErrDamaged,
		prepare(sponsors, append(journal, "x\n"...)): bolt.ErrDamaged,
	} {
		if _, err := Open(Config{Dir: dir}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func FuzzJournal(f *testing.F) {
	seed, _ := os.ReadFile("testdata/holds-v1.journal")
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, _, size, err := parseJournal(data); err == nil && data[size-1] != '\n' {
			t.Fatal("the journal would go on within a line")
		}
	})
}
