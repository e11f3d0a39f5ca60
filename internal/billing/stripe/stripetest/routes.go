package stripetest

import (
	"net/http"
	"slices"
	"strings"
)

type route struct {
	pattern string
	// parameters are those besides expand, with spaces between. One that ends in
	// a bracket is an array or a hash.
	parameters string
	handle     func(*Server, call) (object, *apiError)
}

const paging = " limit starting_after"

var routes = []route{
	{"GET /v1/prices/{id}", "", get[*price]("price")},
	{"GET /v1/customers/{id}", "", get[*customer]("customer")},
	{"GET /v1/subscriptions", "status customer" + paging, (*Server).listSubscriptions},
	{"GET /v1/subscriptions/{id}", "", get[*Subscription]("subscription")},
	{"GET /v1/subscription_items", "subscription" + paging, (*Server).listSubscriptionItems},
	{"POST /v1/subscription_items", "subscription price proration_behavior", (*Server).createSubscriptionItem},
	{"GET /v1/checkout/sessions", "payment_intent subscription customer" + paging, (*Server).listCheckouts},
	{"GET /v1/checkout/sessions/{id}", "", get[*Checkout]("checkout.session")},
	{"GET /v1/checkout/sessions/{id}/line_items", paging, (*Server).listCheckoutItems},
	{"GET /v1/invoices", "subscription customer status" + paging, (*Server).listInvoices},
	{"GET /v1/invoices/{id}", "", get[*invoice]("invoice")},
	{"GET /v1/invoices/{id}/lines", paging, (*Server).listLines},
	{"GET /v1/invoice_payments", "invoice payment[type] payment[payment_intent]" + paging, (*Server).listInvoicePayments},
	{"GET /v1/payment_intents/{id}", "", get[*Payment]("payment_intent")},
	{"GET /v1/charges", "payment_intent customer" + paging, (*Server).listCharges},
	{"GET /v1/charges/{id}", "", get[*charge]("charge")},
	{"GET /v1/disputes", "payment_intent charge" + paging, (*Server).listDisputes},
	{"GET /v1/disputes/{id}", "", get[*Dispute]("dispute")},
	{"GET /v1/events", "created[gte] types[" + paging, (*Server).listEvents},
	{"POST /v1/billing_portal/sessions", "customer return_url", (*Server).createPortalSession},
	{"POST " + meterEventsPath, "event_name identifier timestamp payload[", (*Server).createMeterEvent},
	{"GET /v1/billing/meters", "status" + paging, (*Server).listMeters},
	{"GET /v1/billing/meters/{id}", "", get[*meter]("billing.meter")},
	{"GET /v1/billing/meters/{id}/event_summaries", "customer start_time end_time value_grouping_window" + paging, (*Server).listSummaries},
	{"GET /v2/core/events/{id}", "", (*Server).getThinEvent},
	{"/", "", nil},
}

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /p/session/{id}", s.servePortal)
	for _, route := range routes {
		mux.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(route, w, r) })
	}
	return mux
}

func (r route) accepts(parameter string) bool {
	return slices.ContainsFunc(strings.Fields(r.parameters+" expand["), func(known string) bool {
		return parameter == known || strings.HasSuffix(known, "[") && strings.HasPrefix(parameter, known)
	})
}

func find[R resource](s *Server, c call, kind string) (R, *apiError) {
	found, ok := s.byID[c.id].(R)
	if !ok {
		return found, notFound(kind, c.id)
	}
	return found, nil
}

func get[R resource](kind string) func(*Server, call) (object, *apiError) {
	return func(s *Server, c call) (object, *apiError) {
		found, err := find[R](s, c, kind)
		if err != nil {
			return nil, err
		}
		return found.render(s), nil
	}
}

func (s *Server) listSubscriptions(c call) (object, *apiError) {
	return page(s, c, newestFirst(s.subscriptions), func(sub *Subscription) bool {
		if !c.matches("customer", sub.Customer) {
			return false
		}
		switch status := c.form.Get("status"); status {
		case "":
			return sub.status != Canceled
		case "all":
			return true
		case "ended":
			return sub.ended()
		default:
			return sub.status == status
		}
	})
}

func (s *Server) listSubscriptionItems(c call) (object, *apiError) {
	sub, ok := s.byID[c.form.Get("subscription")].(*Subscription)
	if !ok {
		return nil, noSuchParameter("subscription", "subscription", c.form.Get("subscription"))
	}
	return page(s, c, sub.items, nil)
}

func (s *Server) listCheckouts(c call) (object, *apiError) {
	return page(s, c, newestFirst(s.checkouts), func(checkout *Checkout) bool {
		subscription := ""
		if checkout.subscription != nil {
			subscription = checkout.subscription.ID
		}
		return c.matches("payment_intent", checkout.paymentIntent()) &&
			c.matches("subscription", subscription) &&
			c.matches("customer", string(checkout.customer.ref()))
	})
}

func (s *Server) listCheckoutItems(c call) (object, *apiError) {
	checkout, err := find[*Checkout](s, c, "checkout.session")
	if err != nil {
		return nil, err
	}
	return page(s, c, checkout.items, nil)
}

func (s *Server) listInvoices(c call) (object, *apiError) {
	var invoices []*invoice
	for _, sub := range s.subscriptions {
		if c.matches("subscription", sub.ID) && c.matches("customer", sub.Customer) {
			invoices = append(invoices, sub.invoices...)
		}
	}
	return page(s, c, newestFirst(invoices), func(inv *invoice) bool { return c.matches("status", inv.status) })
}

func (s *Server) listLines(c call) (object, *apiError) {
	inv, err := find[*invoice](s, c, "invoice")
	if err != nil {
		return nil, err
	}
	return page(s, c, inv.lines, nil)
}

func (s *Server) listInvoicePayments(c call) (object, *apiError) {
	if c.form.Has("payment[payment_intent]") && !c.form.Has("payment[type]") {
		return nil, missing("payment[type]")
	}
	var payments []invoicePayment
	for _, p := range s.payments {
		if p.invoice != nil && c.matches("invoice", p.invoice.ID) && c.matches("payment[payment_intent]", p.ID) {
			payments = append(payments, invoicePayment{p})
		}
	}
	return page(s, c, newestFirst(payments), nil)
}

func (s *Server) listCharges(c call) (object, *apiError) {
	var charges []*charge
	for _, p := range s.payments {
		if c.matches("payment_intent", p.ID) && c.matches("customer", string(p.customer.ref())) {
			charges = append(charges, p.charges...)
		}
	}
	return page(s, c, newestFirst(charges), nil)
}

func (s *Server) listDisputes(c call) (object, *apiError) {
	return page(s, c, newestFirst(s.disputes), func(d *Dispute) bool {
		return c.matches("payment_intent", d.charge.payment.ID) && c.matches("charge", d.charge.ID)
	})
}

func (s *Server) listMeters(c call) (object, *apiError) {
	return page(s, c, newestFirst(s.meters), func(m *meter) bool { return c.matches("status", m.status()) })
}
