package ledger

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestAnImportKeepsAMovedBillingDay(t *testing.T) {
	march := func(day int) Hour { return HourOf(time.Date(2027, 3, day, 0, 0, 0, 0, time.UTC)) }
	from := &Row{Cycle: Cycle{Anchor: 1}}
	from.Record(march(5), 900)
	from.MoveAnchor(15)
	from.Record(march(20), 10)
	to := &Row{Cycle: Cycle{Anchor: 15}}
	to.Record(march(20), 1)
	to.Import(7, from, from.Past, false)
	if start, end := to.Bounds(policy.LicenseMonth, to.Hour); start != march(1) || end != march(31+15) || to.Used[policy.LicenseMonth] != 911 {
		t.Errorf("got %d used from %v to %v", to.Used[policy.LicenseMonth], start.Time(), end.Time())
	}
}

func TestOneGrantThatTwoStoresHaveSpentFrom(t *testing.T) {
	to, prepaid := new(Row), TariffOf(policy.Limits{{Kind: policy.Quota, Period: policy.Month}}, 0)
	for store, spent := range []int64{30, 50} {
		from := new(Row)
		if _, err := from.AddGrant(Grant{Ref: "order", Units: 100, Added: 1}); err != nil {
			t.Fatal(err)
		}
		from.RemoveHolder(Holder{Leases: []Lease{{Hour: 500_000, Used: spent, Runs: []Run{{Tariff: prepaid}}}}})
		to.Import(uint64(store), from, nil, false)
		to.Import(uint64(store), from, nil, false)
	}
	if got := to.Statement().Balance; got != (Balance{Granted: 100, Spent: 80, Left: 20}) || to.Tally(policy.Total).FromCredit != 80 {
		t.Errorf("got %+v and %+v", got, to.Tally(policy.Total))
	}
}
