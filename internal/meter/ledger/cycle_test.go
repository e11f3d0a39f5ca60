package ledger

import (
	"flag"
	"os"
	"testing"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // unless the command line says otherwise
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// However the day is moved, months tile the calendar, none is shorter than 28 days, and one that is over stays as it was.
func TestMovedMonthsNeitherOverlapNorChange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		row := &Row{Cycle: Cycle{Anchor: rapid.IntRange(1, 31).Draw(t, "anchor")}}
		row.Record(500_000, 1)
		first, _ := row.Bounds(policy.LicenseMonth, row.Hour)
		ends := map[Hour]Hour{}
		for range maxMoves {
			row.Record(row.Hour+24*Hour(rapid.IntRange(0, 45).Draw(t, "days")), 1)
			used, anchor := row.Used[policy.LicenseMonth], rapid.IntRange(1, 31).Draw(t, "new anchor")
			row.MoveAnchor(anchor)
			row, _ = Decode(row.Encode())
			start, end := first, first
			for end <= row.Hour {
				previous := end
				start, end = row.Bounds(policy.LicenseMonth, end)
				if was, over := ends[start]; start != previous || end-start < 28*24 || over && was != end {
					t.Fatalf("after %d comes %d to %d in %+v", previous, start, end, row.Cycle)
				}
				if end <= row.Hour {
					ends[start] = end
				}
			}
			if next, _ := (Cycle{Anchor: anchor}).Bounds(policy.LicenseMonth, end); next != end || row.Used[policy.LicenseMonth] != used {
				t.Fatalf("the month from %d ends at %d with %d used, in %+v", start, end, row.Used[policy.LicenseMonth], row.Cycle)
			}
		}
	})
}
