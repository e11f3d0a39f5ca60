package ledger

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// history returns a row after each of many writes by a few nodes, which come and go.
func history(random *rand.Rand) (rows [][]byte) {
	row, now := Row{Cycle: Cycle{Anchor: 1}}, time.Date(2027, 1, 10, 20, 0, 0, 0, time.UTC)
	var nodes [4]Holder
	for range 40 {
		now = now.Add(time.Duration(1+random.IntN(1200)) * time.Second)
		i := random.IntN(len(nodes))
		h := &nodes[i]
		if h.Node == 0 || now.UnixMicro()-h.Seen > (20*time.Minute).Microseconds() { // it has evicted the license
			*h = Holder{Node: uint64(i + 1), Epoch: h.Epoch + 1}
		}
		h.Seen, h.Leases = now.UnixMicro(), slices.Clone(h.Leases[max(len(h.Leases)-1, 0):])
		if h.Lease(HourOf(now)) == nil {
			h.Leases = append(h.Leases, Lease{Hour: HourOf(now)})
		}
		l := h.Lease(HourOf(now))
		l.Used += random.Int64N(9)
		l.Ceiling = l.Used
		row.ExpireLeases(Expiry{Before: now.Add(-time.Hour).UnixMicro()}, h.Seen)
		row.RemoveHolder(*h)
		row.Holders = append(row.Holders, *h)
		rows = append(rows, row.Encode())
	}
	return rows
}

func TestRestoringGivesTheLaterOfTwoCopies(t *testing.T) {
	for seed := range uint64(30) {
		rows := history(rand.New(rand.NewPCG(seed, 1)))
		for i := range rows {
			for j := range rows {
				row, _ := Decode(rows[i])
				kept, _ := Decode(rows[j])
				want, _ := Decode(rows[max(i, j)])
				row.Restore(kept, time.Hour)
				if got := row.Used[policy.Total]; got != want.Used[policy.Total] || row.Used[policy.Day] != want.Used[policy.Day] {
					t.Fatalf("seed %d: copy %d into copy %d gives %v, want %v", seed, j, i, row.Used, want.Used)
				}
			}
		}
	}
}

func TestFlagsAreALeaseThatHoldsNothing(t *testing.T) {
	lease := Lease{Hour: 499_000, Used: 3, Ceiling: 9}
	flagged := Row{Hour: lease.Hour, Holders: []Holder{{Node: 1, Leases: []Lease{lease}, Flags: NoSpare | Waiting}}}
	asFirstRelease := Row{Hour: lease.Hour, Holders: []Holder{{Node: 1, Leases: []Lease{lease, {Used: 6}}}}}
	if !bytes.Equal(flagged.Encode(), asFirstRelease.Encode()) || asFirstRelease.Held(func(*Holder) bool { return true })[policy.Total] != 6 {
		t.Error("the first release would read something else")
	}
	row, err := Decode(flagged.Encode())
	if err != nil || row.Holders[0].Flags != NoSpare|Waiting || !reflect.DeepEqual(row.Holders[0].Leases, []Lease{lease}) {
		t.Errorf("got %+v, %v", row, err)
	}
}

func TestRestoredUsesAreNotReportedAgain(t *testing.T) {
	const hour = 499_000
	holder := func(node uint64, used int64) Holder {
		return Holder{Node: node, Seen: Hour(hour).Time().UnixMicro(), Leases: []Lease{{Hour: hour, Used: used, Ceiling: used}}}
	}
	kept := Row{Hour: hour, Used: Counts{51, 51, 51, 51, 51}, Holders: []Holder{holder(1, 1), holder(2, 50)}, External: ExternalCount{Reported: 51, Sent: 1}}
	row := Row{Hour: hour, Used: Counts{2, 2, 2, 2, 2}, Holders: []Holder{holder(1, 2)}, External: ExternalCount{Reported: 2, Foreign: 50, Sent: 2}}
	row.Restore(&kept, time.Hour)
	if row.Used[policy.Total] != 52 || row.Unreported() != 0 || row.External.Foreign != 0 {
		t.Errorf("got %d used, and %+v", row.Used[policy.Total], row.External)
	}
}
