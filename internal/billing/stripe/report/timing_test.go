package report

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func TestABatchFollowsACycleThatRestarts(t *testing.T) {
	used := time.Date(2027, 3, 10, 12, 0, 0, 0, time.UTC)
	now, end, newEnd := used.Add(5*time.Minute), used.AddDate(0, 0, 9), used.AddDate(1, 0, 0)
	b := ledger.Batch{Timestamp: used.Unix(), Closes: end.Unix()}
	if got := retimed(b, &record.Billing{RenewsAt: end}, now); got != b {
		t.Errorf("in its own period it has become %+v", got)
	}
	if got := retimed(b, &record.Billing{RenewsAt: newEnd}, now); got.Timestamp != now.Unix() || got.Closes != newEnd.Unix() {
		t.Errorf("after the restart it is %+v", got)
	}
}
