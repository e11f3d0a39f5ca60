package meter

import (
	"context"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/policy"
)

// damagedPast is a store in which no row's past can be read.
type damagedPast struct{ ledger.Store }

func (s damagedPast) Scan(ctx context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	return s.Store.Scan(ctx, license, from, func(key ledger.Key, _ []byte, _ []ledger.Past) error { return visit(key, []byte{}, nil) })
}

func TestReclaimChargesARowWhosePastIsDamaged(t *testing.T) {
	const deadNode = 7
	db, err := bolt.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	put := func(key ledger.Key, row []byte) {
		change := &ledger.Change{Key: key, Apply: func([]byte) ([]byte, []ledger.Past, error) { return row, nil, nil }}
		db.Update(t.Context(), []*ledger.Change{change})
		expect(t, "storing", change.Err, nil)
	}
	hour := ledger.HourOf(time.Now())
	put(testKey, (&ledger.Row{Hour: hour, Holders: []ledger.Holder{{Node: deadNode, Leases: []ledger.Lease{{Hour: hour, Ceiling: 99}}}}}).Encode())
	put(ledger.Key{License: "damaged", Meter: "default"}, []byte("no row"))

	debts := map[ledger.Key][]Debt{testKey: {{Position: LeasePosition{Hour: hour}, Units: 40}}}
	expect(t, "reclaiming", Reclaim(t.Context(), damagedPast{db}, deadNode, debts), nil)
	stored, _ := db.Row(t.Context(), testKey)
	row, err := ledger.Decode(stored)
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "held", row.Held(everyHolder)[policy.Total], 0)
	expect(t, "used", row.Used[policy.Total], 40)
}
