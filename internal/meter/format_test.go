//go:build unix

package meter

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
	"github.com/tollgate-gateway/tollgate/policy"
)

var record = flag.String("record", "", "the `name` of a new fixture to write in testdata")

var fixtureLimits = slices.Concat(quota(10_000, policy.Month), rate(1000, time.Hour))

// The fixture is the table of a fleet's node that has served 12 requests, of which no store has 7.
func TestTheFirstFormatOfTheCountersOpens(t *testing.T) {
	recordFixture(t, "counters1.gz", func(n *node) policy.Limits {
		n.use(fixtureLimits, 5)
		return fixtureLimits
	})
	openFixture(t, "counters1.gz", func(t *testing.T, n *node) {
		expect(t, "billed", n.row().Used[policy.Month], 12)
		expect(t, "under the rate", n.status(t, fixtureLimits[1:]).Used, 12)
		expect(t, "left", n.use(fixtureLimits[:1], 10_000), 10_000-12)
	})
}

// This one has overage, credits and a moved billing day as well.
func TestCountersWithPricingOpen(t *testing.T) {
	limits := overage(2, policy.LicenseMonth, 100)
	recordFixture(t, "counters1-priced.gz", func(n *node) policy.Limits {
		n.use(limits, 3)
		expect(t, "moving", n.MoveCycle(context.Background(), testKey, 15), nil)
		n.grant("a", 10_000, 24*time.Hour)
		n.use(limits, 2)
		return limits
	})
	openFixture(t, "counters1-priced.gz", func(t *testing.T, n *node) {
		expect(t, "paid", n.paid(), ledger.Tally{Used: 12, FromCredit: 9, Overage: 1})
		expect(t, "left", n.row().Statement().Left, 10_000-9)
		expect(t, "the reset", n.status(t, limits).Reset.Format(time.DateOnly), "2027-02-15")
	})
}

func openFixture(t *testing.T, name string, check func(*testing.T, *node)) {
	story(t, true, "2027-01-01 10:01:00", func(t *testing.T, w *world) {
		table := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(filepath.Join("testdata", name))))))))
		file := must(os.Create(filepath.Join(w.dir, mapped.Prefix)))
		const inodeAt = 48
		binary.LittleEndian.PutUint64(table[inodeAt:], must(file.Stat()).Sys().(*syscall.Stat_t).Ino) // or it is a copy
		must(file.Write(table))
		expect(t, "writing", file.Close(), nil)
		n := w.startOn(w.dir)
		time.Sleep(time.Second)
		check(t, n)
	})
}

// recordFixture writes the one that the flag names. begin returns the limits for 7 more requests, which miss the store.
func recordFixture(t *testing.T, name string, begin func(*node) policy.Limits) {
	if *record != name {
		return
	}
	story(t, true, someday, func(t *testing.T, w *world) {
		n := w.start()
		limits := begin(n)
		time.Sleep(time.Second)
		n.fault.Store(int32(refusing))
		n.use(limits, 7)
		n.crash()
		file := must(os.OpenFile(filepath.Join("testdata", name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
		zip := gzip.NewWriter(file)
		must(zip.Write(must(os.ReadFile(filepath.Join(n.machine, mapped.Prefix)))))
		expect(t, "compressing", zip.Close(), nil)
		expect(t, "writing", file.Close(), nil)
	})
}

func TestTheRecordOfRunsIsVersioned(t *testing.T) {
	load := func(text string) (*Run, error) { return LoadRun(&node{world: &world{run: text}}) }
	const first = `{"v":1,"node":5,"open":true,"cut":{"3":499000}}`
	if run, err := load(first); err != nil || run.record.String() != first || run.record.Cut[3] != 499_000 {
		t.Errorf("got %+v, %v", run, err)
	}
	for text, want := range map[string]string{`{"v":2}`: "newer release", `{"v":`: "damaged", `{}`: "damaged"} {
		if _, err := load(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
