package account

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

const (
	// chartDays includes today.
	chartDays = 30
	// These are in the units of the SVG's viewBox, which the template repeats.
	chartHeight, columnWidth = 1000, 10
	// leastHeight keeps a small figure visible beside a large one.
	leastHeight = 8
)

// A chart is one meter's usage by day, in UTC.
type chart struct {
	// Meter is "" for a license that has only one.
	Meter       string
	Days        []day
	First, Last string
	Total, Peak int64
	// Split is set if credits or overage have paid for some of it.
	Split bool
}

type day struct {
	Label string
	ledger.Tally
	Bars []bar
}

type bar struct {
	Class        string
	X, Y, Height int
}

func (in *request) chartOf(licenseID, meterName string) (chart, error) {
	first := in.now.UTC().Truncate(24*time.Hour).AddDate(0, 0, 1-chartDays)
	used, err := in.hub.Meter().Days(in.ctx, meter.Request{Key: ledger.Key{License: licenseID, Meter: meterName}}, ledger.HourOf(first))
	return drawChart(first, used), err
}

func drawChart(first time.Time, used []meter.Day) chart {
	c := chart{Days: make([]day, chartDays)}
	for _, d := range used {
		if i := int(d.Start.Sub(first) / (24 * time.Hour)); i >= 0 && i < chartDays {
			c.Days[i].Tally = d.Tally
			c.Total += d.Used
			c.Peak = max(c.Peak, d.Used)
			c.Split = c.Split || d.FromCredit > 0 || d.Overage > 0
		}
	}
	for i := range c.Days {
		d := &c.Days[i]
		d.Label = first.AddDate(0, 0, i).Format("2 Jan")
		d.stack(i*columnWidth+1, c.Peak)
	}
	c.First, c.Last = c.Days[0].Label, c.Days[chartDays-1].Label
	return c
}

// stack draws the day's parts from the bottom up.
func (d *day) stack(x int, peak int64) {
	top := chartHeight
	add := func(class string, units int64) {
		if units <= 0 {
			return
		}
		height := max(int(float64(units)/float64(peak)*chartHeight), leastHeight)
		top = max(top-height, 0)
		d.Bars = append(d.Bars, bar{class, x, top, height})
	}
	add("included", d.Used-d.FromCredit-d.Overage)
	add("credit", d.FromCredit)
	add("overage", d.Overage)
}
