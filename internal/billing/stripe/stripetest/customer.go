package stripetest

import (
	"html/template"
	"net/http"
)

type customer struct {
	// balance is what a negative invoice has left for later ones, as a negative amount.
	balance int64
	identity
	email, name string
	deleted     bool
}

// AddCustomer adds a customer who has bought nothing, and returns the id.
func (s *Server) AddCustomer(email, name string) string {
	defer s.lock()()
	return s.addCustomer(email, name).ID
}

func (s *Server) addCustomer(email, name string) *customer {
	c := &customer{identity: s.identify("cus"), email: email, name: name}
	s.byID[c.ID] = c
	s.emit("customer.created", c)
	return c
}

// UpdateCustomer changes a customer's email and name, as they can in the portal.
func (s *Server) UpdateCustomer(id, email, name string) {
	defer s.lock()()
	c := s.customer(id)
	c.email = email
	c.name = name
	s.emit("customer.updated", c)
}

// DeleteCustomer cancels the customer's subscriptions, and leaves a stub with only the id.
func (s *Server) DeleteCustomer(id string) {
	defer s.lock()()
	c := s.customer(id)
	for _, sub := range s.subscriptions {
		if sub.customer == c && !sub.ended() {
			sub.end()
		}
	}
	s.emit("customer.deleted", c)
	c.deleted = true
}

func (s *Server) findCustomer(id string) *customer {
	if c, ok := s.byID[id].(*customer); ok && !c.deleted {
		return c
	}
	return nil
}

func (s *Server) customer(id string) *customer {
	c := s.findCustomer(id)
	s.require(c != nil, "no customer has the id %q", id)
	return c
}

func (c *customer) ref() ref {
	if c == nil {
		return ""
	}
	return ref(c.ID)
}

func (c *customer) render(s *Server) object {
	if c.deleted {
		return object{"id": c.ID, "object": "customer", "deleted": true}
	}
	return object{
		"id":       c.ID,
		"object":   "customer",
		"created":  c.created.Unix(),
		"email":    nullable(c.email),
		"livemode": s.options.Live,
		"metadata": metadata(nil),
		"name":     nullable(c.name),
	}
}

type portalSession struct {
	identity
	Customer, ReturnURL string
}

func (s *Server) createPortalSession(c call) (object, *apiError) {
	id := c.form.Get("customer")
	if id == "" {
		return nil, missing("customer")
	}
	if s.findCustomer(id) == nil {
		return nil, noSuchParameter("customer", "customer", id)
	}
	session := &portalSession{identity: s.identify("bps"), Customer: id, ReturnURL: c.form.Get("return_url")}
	s.byID[session.ID] = session
	return session.render(s), nil
}

func (p *portalSession) render(s *Server) object {
	return object{
		"id":            p.ID,
		"object":        "billing_portal.session",
		"configuration": "bpc_default",
		"created":       p.created.Unix(),
		"customer":      p.Customer,
		"livemode":      s.options.Live,
		"return_url":    nullable(p.ReturnURL),
		"url":           s.URL + "/p/session/" + p.ID,
	}
}

var portalPage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en">
<title>Billing portal</title>
<link rel="icon" href="data:,">
<h1>Billing portal</h1>
<p id="customer">{{.Customer}}</p>
{{with .ReturnURL}}<a id="return" href="{{.}}">Return</a>{{end}}
</html>
`))

func (s *Server) servePortal(w http.ResponseWriter, r *http.Request) {
	unlock := s.lock()
	session, ok := s.byID[r.PathValue("id")].(*portalSession)
	unlock()
	if !ok {
		http.NotFound(w, r)
		return
	}
	_ = portalPage.Execute(w, session) // fails only if the browser has left
}
