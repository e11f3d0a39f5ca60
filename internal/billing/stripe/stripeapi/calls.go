package stripeapi

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// retrieve refuses a reply that is about another object, such as a proxy's empty one.
func retrieve[T identified](ctx context.Context, c *Client, collection, id string, query url.Values) (*T, error) {
	object, err := get[T](ctx, c, collection+url.PathEscape(id), query)
	if err == nil && (*object).id() != id {
		return nil, errors.New("the reply is not the object that was asked for; check the url")
	}
	return object, err
}

// Subscription returns one as it is now.
func (c *Client) Subscription(ctx context.Context, id string) (*Subscription, error) {
	return retrieve[Subscription](ctx, c, "/v1/subscriptions/", id, url.Values{"expand[]": {"latest_invoice", "customer"}})
}

// Subscriptions yields all of a customer's, or with "" everyone's. Canceled ones are included.
func (c *Client) Subscriptions(ctx context.Context, customer string) iter.Seq2[*Subscription, error] {
	filter := url.Values{"status": {"all"}, "expand[]": {"data.latest_invoice", "data.customer"}}
	if customer != "" {
		filter.Set("customer", customer)
	}
	return each[Subscription](ctx, c, "/v1/subscriptions", filter)
}

// AddItem adds a usage-based price to a subscription. It makes one attempt; after an error, look before the next.
func (c *Client) AddItem(ctx context.Context, subscription, price string) (*SubscriptionItem, error) {
	form := url.Values{"subscription": {subscription}, "price": {price}, "proration_behavior": {"none"}}
	return sendOnce[SubscriptionItem](ctx, c, call{method: http.MethodPost, path: "/v1/subscription_items", form: form})
}

// Price returns one.
func (c *Client) Price(ctx context.Context, id string) (*Price, error) {
	return retrieve[Price](ctx, c, "/v1/prices/", id, nil)
}

// Checkout returns one.
func (c *Client) Checkout(ctx context.Context, id string) (*Checkout, error) {
	return retrieve[Checkout](ctx, c, "/v1/checkout/sessions/", id, nil)
}

// LineItems returns what a Checkout has sold.
func (c *Client) LineItems(ctx context.Context, checkout string) ([]LineItem, error) {
	return all[LineItem](ctx, c, "/v1/checkout/sessions/"+url.PathEscape(checkout)+"/line_items", nil)
}

// Checkouts returns those of a payment intent, which has one at most.
func (c *Client) Checkouts(ctx context.Context, payment string) ([]Checkout, error) {
	return all[Checkout](ctx, c, "/v1/checkout/sessions", url.Values{"payment_intent": {payment}})
}

// Invoice returns one with all of its lines.
func (c *Client) Invoice(ctx context.Context, id string) (*Invoice, error) {
	invoice, err := retrieve[Invoice](ctx, c, "/v1/invoices/", id, nil)
	if err == nil && invoice.Lines.HasMore {
		invoice.Lines.Data, err = all[InvoiceLine](ctx, c, "/v1/invoices/"+url.PathEscape(id)+"/lines", nil)
	}
	return invoice, err
}

// Invoices yields a subscription's, newest first.
func (c *Client) Invoices(ctx context.Context, subscription string) iter.Seq2[*Invoice, error] {
	return each[Invoice](ctx, c, "/v1/invoices", url.Values{"subscription": {subscription}})
}

// InvoicePayments returns what ties a payment intent to invoices.
func (c *Client) InvoicePayments(ctx context.Context, payment string) ([]InvoicePayment, error) {
	return all[InvoicePayment](ctx, c, "/v1/invoice_payments", url.Values{"payment[type]": {"payment_intent"}, "payment[payment_intent]": {payment}})
}

// PaymentIntent returns one.
func (c *Client) PaymentIntent(ctx context.Context, id string) (*PaymentIntent, error) {
	return retrieve[PaymentIntent](ctx, c, "/v1/payment_intents/", id, nil)
}

// Charges returns those of a payment intent.
func (c *Client) Charges(ctx context.Context, payment string) ([]Charge, error) {
	return all[Charge](ctx, c, "/v1/charges", url.Values{"payment_intent": {payment}})
}

// Disputes returns those of a payment intent.
func (c *Client) Disputes(ctx context.Context, payment string) ([]Dispute, error) {
	return all[Dispute](ctx, c, "/v1/disputes", url.Values{"payment_intent": {payment}})
}

// Events yields those of up to 20 types from since on, newest first. Stripe keeps them for 30 days.
func (c *Client) Events(ctx context.Context, since time.Time, types []string) iter.Seq2[*Event, error] {
	return each[Event](ctx, c, "/v1/events", url.Values{"created[gte]": {strconv.FormatInt(since.Unix(), 10)}, "types[]": types})
}

// Portal returns a short-lived address that admits its holder to a customer's billing portal.
func (c *Client) Portal(ctx context.Context, customer, returnURL string) (string, error) {
	form := url.Values{"customer": {customer}}
	if returnURL != "" {
		form.Set("return_url", returnURL)
	}
	session, err := send[struct {
		URL string `json:"url"`
	}](ctx, c, call{method: http.MethodPost, path: "/v1/billing_portal/sessions", form: form})
	if err != nil {
		return "", err
	}
	if u, err := url.Parse(session.URL); err != nil || u.Scheme != "https" && u.Scheme != "http" {
		return "", errors.New("the reply has no address of a portal; check the url")
	}
	return session.URL, nil
}
