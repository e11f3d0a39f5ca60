package report

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

func TestFormat1(t *testing.T) {
	n := startNode(t, newStripe(t), ledger.MeasureUsage)
	log := n.reporter.sources[0].log
	var fixture map[string]json.RawMessage
	same(t, "the fixture", json.Unmarshal(must(os.ReadFile("testdata/format1.json")), &fixture), nil)
	for key, value := range fixture {
		must(log.CompareAndSwap(t.Context(), store.Swap{Key: key, New: append([]byte{1}, value...)}))
	}
	const hour = 500_000 * 3600
	var sum total
	same(t, "reading the log", log.addTo(t.Context(), &sum, event, "cus_1", span{hour, hour + 180}), nil)
	same(t, "its sums", sum, total{sent: 12, inDoubt: 3, doubts: []int64{3}, unsure: []int64{2}, reach: span{hour + 120, hour + 600}, changed: hour + 130})
	same(t, "in doubt", must(log.inDoubt(t.Context(), event)), 3)
	var a activation
	same(t, "reading the activation", decode(must(log.Get(t.Context(), activationPrefix+"0123")), &a), nil)
	same(t, "the activation", a, activation{Since: 1, Created: 2, Scanned: true, Seen: 3, Removed: true, Nodes: map[string]int64{"A": 4}})
	var d discard
	same(t, "reading the discard", decode(must(log.Get(t.Context(), discardPrefix+event)), &d), nil)
	same(t, "the discard", d, discard{At: hour, Reason: "1 for archived_meter"})

	newer := store.Swap{Key: pageKey(event, "cus_2", hour), New: []byte("\x02{}")}
	must(log.CompareAndSwap(t.Context(), newer))
	err := log.record(t.Context(), event, &ledger.Batch{Customer: "cus_2", First: hour}, entry{}, nil, time.Now())
	same(t, "a newer format is named", err != nil && strings.Contains(err.Error(), "format 2"), true)
	same(t, "and is left as it is", must(log.Get(t.Context(), newer.Key)), newer.New)
}

// A reporter's name is its key in stores, so another would begin anew.
func TestTheNameIsStable(t *testing.T) {
	same(t, "the name", startNode(t, newStripe(t), ledger.MeasureOverage).reporter.Name(), "aa9aebafda041c726f4f12a3aa0dbdb0")
}
