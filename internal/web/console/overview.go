package console

import (
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

// listed is the length of each list of licenses.
const listed = 10

// An overview's size, and the work of making it, do not grow with the licenses.
type overview struct {
	Now      time.Time        `json:"now"`
	Since    time.Time        `json:"since"`
	Buckets  []metrics.Bucket `json:"buckets"`
	Fullest  []topLicense     `json:"nearest_limit"`
	Expiring []topLicense     `json:"nearest_expiry"`
	Status   state.Status     `json:"status"`
}

type topLicense struct {
	License string    `json:"license_id"`
	Meter   string    `json:"meter"`
	Quota   string    `json:"quota,omitempty"`
	Share   float64   `json:"share"`
	Expires time.Time `json:"expires_at,omitzero"`
	Revoked bool      `json:"revoked"`
}

func (c *Console) overview(w http.ResponseWriter, hub *state.Handle, in call) {
	n, minutes := int64(60), int64(1)
	switch in.Range {
	case "", "hour":
	case "day":
		n, minutes = 48, 30
	default:
		refuse(w, http.StatusBadRequest, "range: choose hour or day")
		return
	}
	now := time.Now()
	c.watch.Decisions.Sample(now)
	fullest, soonest := c.watch.TopLicenses.Top(listed)
	answer(w, http.StatusOK, overview{
		Now: now, Since: c.watch.Since, Buckets: c.watch.Decisions.Buckets(now, n, minutes),
		Fullest: topList(hub, fullest), Expiring: topList(hub, soonest), Status: hub.Status(),
	})
}

func topList(hub *state.Handle, snapshots []meter.Snapshot) []topLicense {
	list := make([]topLicense, len(snapshots))
	for i, g := range snapshots {
		list[i] = topLicense{License: g.License, Meter: g.Meter, Revoked: hub.Revoked.Has(g.License)}
		if g.Quota.Kind != "" {
			list[i].Quota, list[i].Share = g.Quota.String(), g.Share()
		}
		if g.Expires > 0 {
			const lastSecond = 253402300799 // of the year 9999, where JSON's times end
			list[i].Expires = time.Unix(min(g.Expires, lastSecond), 0).UTC()
		}
	}
	return list
}
