package bolt

import (
	"reflect"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/policy"
)

var (
	someKey = ledger.Key{License: "lic", Meter: "default"}
	someRow = ledger.Row{
		Hour: 499_000, Cycle: ledger.Cycle{Anchor: 31}, Hourly: true, Used: ledger.Counts{1, 2, 3, 4, 5}, Lost: ledger.Counts{0, 0, 6, 7, 8},
		Hits: ledger.Hits{{Span: time.Minute, Buckets: []ledger.Bucket{{Last: 1e15, Count: 2}, {Last: 1e15 + 9e6, Count: 1}}}},
		Holders: []ledger.Holder{{
			Node: 9, Epoch: 10, Seen: 1e15, Slots: 11, Leases: []ledger.Lease{{Hour: 499_000, Used: 1, Ceiling: 12}},
			Hits: ledger.Hits{{Span: time.Second, Buckets: []ledger.Bucket{{Last: 1e15, Count: 13}}}},
		}},
	}
	somePast    = []ledger.Past{{Period: policy.Day, Start: 498_000, Used: 14}, {Period: policy.Hour, Start: 498_001, Used: 15}}
	someEntries = []revocation.Entry{
		{ID: "gone", Revoked: true, At: time.UnixMicro(1e15).UTC(), Origin: "admin"}, {ID: "restored", At: time.UnixMicro(2e15).UTC()},
	}
)

// fill leaves someRow's last unit and its holder's requests in the journal.
func fill(t *testing.T, db *DB) {
	behind, holder := someRow, someRow.Holders[0]
	behind.Used = ledger.Counts{0, 1, 2, 3, 4}
	behind.Holders = []ledger.Holder{holder}
	behind.Holders[0].Hits, behind.Holders[0].Leases = nil, []ledger.Lease{{Hour: 499_000, Ceiling: 12}}
	change := &ledger.Change{Key: someKey, Apply: func([]byte) ([]byte, []ledger.Past, error) { return behind.Encode(), somePast, nil }}
	db.Update(t.Context(), []*ledger.Change{change})
	check(t, change.Err)
	for i, c := range []ledger.Holder{{Node: 9, Epoch: 10, Leases: []ledger.Lease{{Hour: 499_000, Used: 7}}}, behind.Holders[0], holder} {
		var pages ledger.Pages
		pages.Add(&ledger.Progress{Key: someKey, Holder: c})
		check(t, db.Append(pages.Finish(), i == 1))
	}
	check(t, db.PutRevocations(t.Context(), someEntries))
}

func expectFilled(t *testing.T, db *DB) {
	t.Helper()
	var row *ledger.Row
	var past []ledger.Past
	check(t, db.Scan(t.Context(), someKey.License, 0, func(_ ledger.Key, stored []byte, p []ledger.Past) (err error) {
		row, err = ledger.Decode(stored)
		past = p
		return err
	}))
	var entries []revocation.Entry
	check(t, db.Revocations(t.Context(), func(e revocation.Entry) { entries = append(entries, e) }))
	if !reflect.DeepEqual(row, &someRow) || !reflect.DeepEqual(past, somePast) || !reflect.DeepEqual(entries, someEntries) {
		t.Errorf("got %+v, %+v, %+v", row, past, entries)
	}
}

func TestUsageAndRevocationsLast(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	fill(t, db)
	check(t, db.bolt.Close())
	db = open(t, dir)
	check(t, db.PrunePast(somePast[0].Start))
	expectFilled(t, db)

	check(t, db.PrunePast(somePast[1].Start))
	check(t, db.Scan(t.Context(), "", 0, func(_ ledger.Key, _ []byte, past []ledger.Past) error {
		if !reflect.DeepEqual(past, somePast[1:]) {
			t.Errorf("after pruning: got %+v", past)
		}
		return nil
	}))
}
