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

// A reportedCost is a cost line whose units the upstream reports.
type reportedCost struct {
	hold   int64
	header string
	log    *zap.Logger
	// logged is set once the log has been told of a missing or unreadable value.
	logged atomic.Bool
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
