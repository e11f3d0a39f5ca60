package ledger

import (
	"encoding/hex"
	"reflect"
	"testing"
	"time"
)

// reported returns a row in which node 1 and node 2 have used some units, with a report up to offset.
func reported(first, second, offset int64) *Row {
	r := new(Row)
	for node, used := range []int64{first, second} {
		if used > 0 {
			h := Holder{Node: uint64(node + 1), Epoch: 1, Seen: Hour(9).Time().UnixMicro(), Leases: []Lease{{Hour: 9, Used: used, Ceiling: used}}}
			r.RemoveHolder(h)
			r.Holders = append(r.Holders, h)
		}
	}
	if offset >= 0 {
		r.Reports = []Report{{Event: "units", Since: 1, Offset: offset}}
	}
	return r
}

func TestRestoreLeavesNoReportedUnitToReportAgain(t *testing.T) {
	for name, c := range map[string]struct {
		a, b [3]int64
		want int64
	}{
		"an older copy":                  {[3]int64{60, 30, 60}, [3]int64{70, 30, 100}, 0},
		"an older copy with new usage":   {[3]int64{60, 35, 60}, [3]int64{70, 30, 100}, 5},
		"an older copy that has gone on": {[3]int64{60, 60, 120}, [3]int64{70, 30, 100}, 0},
		"a new row with no report":       {[3]int64{0, 5, -1}, [3]int64{100, 0, 90}, 15},
		"a new row with its own report":  {[3]int64{0, 5, 5}, [3]int64{100, 0, 90}, 10},
	} {
		for _, order := range [][2][3]int64{{c.a, c.b}, {c.b, c.a}} {
			r, kept := reported(order[0][0], order[0][1], order[0][2]), reported(order[1][0], order[1][1], order[1][2])
			r.Restore(kept, time.Hour)
			if got := r.Unbatched(r.Report("units")); got != c.want {
				t.Errorf("%s: %d units are left to report, want %d", name, got, c.want)
			}
		}
	}
}

func TestImportedUsageIsForItsOwnStoreToReport(t *testing.T) {
	r := reported(10, 0, 4)
	r.Import(7, reported(0, 50, 20), nil, false)
	if got := r.Unbatched(r.Report("units")); got != 6 {
		t.Errorf("%d units are left to report, want 6", got)
	}
}

func TestARowWithReportsKeepsItsFormat(t *testing.T) {
	const stored = "034009000000000000000000000000000105756e697473010102030104010474675f31056375735f310506070809019284d8b1"
	want := &Row{Hour: 9, Reports: []Report{{
		Event: "units", Measure: MeasureOverage, Since: 1, Series: 2, Offset: 3, Paused: true, Revision: 4,
		Batches: []Batch{{ID: "tg_1", Customer: "cus_1", Units: 5, Timestamp: 6, First: 7, Armed: 8, Closes: 9, Open: true}},
	}}}
	if got := hex.EncodeToString(want.Encode()); got != stored {
		t.Errorf("it is stored as %s", got)
	}
	data, _ := hex.DecodeString(stored)
	if got, err := Decode(data); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}
