package api

import (
	"context"
	"math"
	"net/url"
	"strconv"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func create(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[customers.NewLicense](c.body)
	if err != nil {
		return nil, err
	}
	in.Seed = c.seed
	return encode(c.service.Create(ctx, in))
}

func show(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Show(ctx, customers.Lookup{Ref: c.license()}))
}

func set(ctx context.Context, c *call) ([]byte, error) {
	terms, err := customers.Decode[customers.Terms](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.Set(ctx, customers.Change{Ref: c.license(), Terms: terms}))
}

type suspension struct {
	Message string `json:"message"`
}

func suspend(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[suspension](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.Suspend(ctx, customers.Suspension{Ref: c.license(), Message: in.Message}))
}

func resume(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Resume(ctx, c.license()))
}

func revoke(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Revoke(ctx, c.license()))
}

func restore(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Restore(ctx, c.license()))
}

func forget(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Forget(ctx, c.license()))
}

// search is list with the query in the body, and so out of the access log.
func search(ctx context.Context, c *call) ([]byte, error) {
	q, err := customers.Decode[customers.Query](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.List(ctx, q))
}

// listParams leaves out email, which belongs in no URL.
var listParams = []string{"find", "state", "plan", "expiring", "used_over", "cursor", "limit", "count"}

func list(ctx context.Context, c *call) ([]byte, error) {
	q, err := listQuery(c.query)
	if err != nil {
		return nil, err
	}
	return encode(c.service.List(ctx, q))
}

// listQuery takes an empty parameter for none.
func listQuery(params url.Values) (q customers.Query, err error) {
	q = customers.Query{
		Find: params.Get("find"), State: record.State(params.Get("state")), Plan: params.Get("plan"),
		Expiring: params.Get("expiring"), Cursor: params.Get("cursor"),
	}
	if text := params.Get("used_over"); text != "" {
		percent, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsInf(percent, 0) {
			return q, badRequest("used_over: give a percent, such as 80")
		}
		q.UsedOver = &percent
	}
	if text := params.Get("limit"); text != "" {
		if q.Limit, err = strconv.Atoi(text); err != nil || q.Limit == 0 {
			return q, badRequest("limit: a page has from 1 to %d licenses", customers.MaxPage)
		}
	}
	if text := params.Get("count"); text != "" {
		if q.Count, err = strconv.ParseBool(text); err != nil {
			return q, badRequest("count: want true or false")
		}
	}
	return q, nil
}
