package stripetest

import "strconv"

// A Price is something that the account sells.
type Price struct {
	// ID is made up if empty.
	ID string
	// LookupKey is taken from any price that has it, as with transfer_lookup_key.
	LookupKey string
	// Amount is in cents for one unit. Default: 1000, or 1 if metered.
	Amount int64
	// Free makes the amount zero.
	Free bool
	// Interval is empty for a price that is paid once.
	Interval Interval
	// Meter is the event name of the meter whose usage the price bills. Its
	// interval defaults to a month.
	Meter    string
	Metadata map[string]string
}

type price struct {
	Price
	product *product
	meter   *meter
}

type product struct{ identity }

// AddPrice adds a price of a new product, and returns its id.
func (s *Server) AddPrice(p Price) string {
	defer s.lock()()
	if p.ID == "" {
		p.ID = s.newID("price")
	}
	s.require(s.byID[p.ID] == nil, "%s exists", p.ID)
	added := &price{Price: p, product: &product{s.identify("prod")}}
	added.Metadata = metadata(p.Metadata)
	usual := int64(1000)
	if p.Meter != "" {
		added.meter = s.meterNamed(p.Meter)
		s.require(added.meter != nil, "no meter has the event name %q", p.Meter)
		usual = 1
		if p.Interval == "" {
			added.Interval = Month
		}
	}
	if p.Amount == 0 && !p.Free {
		added.Amount = usual
	}
	for _, other := range s.prices {
		if other.LookupKey == p.LookupKey {
			other.LookupKey = ""
		}
	}
	s.prices = append(s.prices, added)
	s.byID[p.ID] = added
	s.byID[added.product.ID] = added.product
	return p.ID
}

func (s *Server) price(id string) *price {
	p, ok := s.byID[id].(*price)
	s.require(ok, "no price has the id %q", id)
	return p
}

func (p *price) render(s *Server) object {
	o := object{
		"id":                  p.ID,
		"object":              "price",
		"active":              true,
		"billing_scheme":      "per_unit",
		"created":             p.product.created.Unix(),
		"currency":            "usd",
		"livemode":            s.options.Live,
		"lookup_key":          nullable(p.LookupKey),
		"metadata":            p.Metadata,
		"nickname":            nil,
		"product":             ref(p.product.ID),
		"recurring":           nil,
		"type":                "one_time",
		"unit_amount":         p.Amount,
		"unit_amount_decimal": strconv.FormatInt(p.Amount, 10),
	}
	if p.Interval == "" {
		return o
	}
	recurring := object{"interval": p.Interval, "interval_count": 1, "meter": nil, "usage_type": "licensed"}
	if p.meter != nil {
		recurring["meter"] = p.meter.ID
		recurring["usage_type"] = "metered"
	}
	o["type"] = "recurring"
	o["recurring"] = recurring
	return o
}

func (p *product) render(s *Server) object {
	return object{
		"id":       p.ID,
		"object":   "product",
		"active":   true,
		"created":  p.created.Unix(),
		"livemode": s.options.Live,
		"metadata": metadata(nil),
		"name":     "Product " + p.ID,
	}
}
