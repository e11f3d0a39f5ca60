package gate

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/policy"
)

// A price says how the units of a request follow from its response.
type price struct {
	// hold is the units that are reserved, and the cost if nothing is reported.
	hold int64
	// reported has the matching lines that read a header, and floor is the least that they can lead to.
	reported []*reportedCost
	floor    int64
	refunds  Refunds
}

// with returns the price under the lines of both.
func (p price) with(other price) price {
	return price{
		hold: max(p.hold, other.hold), floor: max(p.floor, other.floor),
		reported: slices.Concat(p.reported, other.reported), refunds: slices.Concat(p.refunds, other.refunds),
	}
}

// A result is what is known of a response. The zero value costs the hold.
type result struct {
	status  int
	reports reports
	// final is set once no trailer can follow.
	final bool
	// abandoned is set if the request had ended when the status came, which may have caused that status.
	abandoned bool
	// broken is set if the response did not reach its end.
	broken bool
}

// refunded reports whether the request costs nothing.
func (p *price) refunded(res *result) bool {
	return !res.abandoned && (res.status >= http.StatusInternalServerError || p.refunds.has(res.status))
}

// awaitsTrailer reports whether it is too early for [price.units].
func (p *price) awaitsTrailer(res *result) bool {
	if res.final || p.refunded(res) {
		return false
	}
	return slices.ContainsFunc(p.reported, func(line *reportedCost) bool { return res.reports.find(line.header).awaitsTrailer() })
}

// units returns the cost of a request that is not refunded: that of the most expensive line.
func (p *price) units(res *result) int64 {
	if len(p.reported) == 0 {
		return p.hold
	}
	units := p.floor
	for _, line := range p.reported {
		units = max(units, line.units(res))
	}
	return units
}

// A reportedCost is a cost line whose units the upstream reports.
type reportedCost struct {
	hold   int64
	header string
	log    *zap.Logger
	// logged is set once the log has been told of a missing or unreadable value.
	logged atomic.Bool
}

func (line *reportedCost) units(res *result) int64 {
	value := res.reports.find(line.header).value()
	if value.valid {
		return value.units
	}
	if !value.present && (res.broken || res.abandoned) || line.logged.Swap(true) {
		return line.hold
	}
	log := line.log.With(zap.String("header", line.header), zap.Int64("hold", line.hold), zap.Int("status", res.status))
	if value.present {
		log.Warn("the upstream's cost is not one whole number from 0 to 10^12, so the hold is charged; logged once", zap.String("value_starts", value.excerpt))
	} else {
		log.Warn("the upstream has reported no cost, so the hold is charged; logged once")
	}
	return line.hold
}

// AddReportedCost has requests on route hold some units, and cost what the upstream
// reports in a header or trailer. The name must have passed [CheckCostHeader].
func (g *Gate) AddReportedCost(route policy.Route, hold int64, header string) {
	header = http.CanonicalHeaderKey(header)
	if g.reportedCosts == nil {
		g.reportedCosts = map[policy.Route][]*reportedCost{}
	}
	g.reportedCosts[route] = append(g.reportedCosts[route], &reportedCost{hold: hold, header: header, log: g.Log})
	if !slices.Contains(g.costHeaders, header) {
		g.costHeaders = append(g.costHeaders, header)
	}
}

// resolveCost finds the lines that match the request, and so its hold.
func (d *Decision) resolveCost(in *Input) {
	g := d.gate
	if in.Internal {
		return
	}
	if in.Request == nil {
		d.Cost = 1
		return
	}
	var priced bool
	d.floor, priced = g.Policy.Cost(d.routes)
	d.Cost = d.floor
	for _, route := range d.routes {
		for _, line := range g.reportedCosts[route] {
			d.reported = append(d.reported, line)
			d.Cost = max(d.Cost, line.hold, 1) // or no quota could stop it
		}
	}
	isReported := func(route policy.Route) bool { return g.reportedCosts[route] != nil }
	switch {
	case priced:
	case d.reported == nil:
		if free, err := g.Free.Every(in.Request, in.PathVariants); err != nil {
			d.deny(costCheck, unmatchable(err))
		} else if !free {
			d.Cost = 1
		}
	case !g.Routes.Always(in.Request, in.PathVariants, isReported):
		d.floor = 1 // the upstream may serve a path that has the default cost
	}
}

func (d *Decision) price() price {
	return price{hold: d.Cost, reported: d.reported, floor: d.floor, refunds: d.gate.Refunds}
}

// Refunds are the statuses that cost nothing, besides 5xx. A number below 10 is a whole class.
type Refunds []int

// ParseRefund reads a status such as 429, or a class such as 3xx.
func ParseRefund(text string) (int, error) {
	switch strings.ToLower(text) {
	case "3xx", "4xx", "5xx":
		return int(text[0] - '0'), nil
	case "2xx":
		return 0, errors.New("2xx would make every success free; name single statuses, or write `cost 0`")
	}
	status, err := strconv.Atoi(text)
	if err != nil || len(text) != 3 || status < 200 || status > 599 {
		return 0, fmt.Errorf("%q is not a status from 200 to 599, or one of the classes 3xx, 4xx and 5xx", text)
	}
	return status, nil
}

func (r Refunds) has(status int) bool {
	return slices.Contains(r, status) || slices.Contains(r, status/100)
}

// String lists the statuses in order, with 5xx.
func (r Refunds) String() string {
	names := []string{"5xx"}
	for _, status := range r {
		if status < 10 {
			names = append(names, strconv.Itoa(status)+"xx")
		} else {
			names = append(names, strconv.Itoa(status))
		}
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), " ")
}
