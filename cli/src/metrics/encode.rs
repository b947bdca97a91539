//! A snapshot in Prometheus's text format. These names are for ever.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::snapshot::{Figures, Histogram, Snapshot, Trouble};

pub fn encode(snapshot: &Snapshot) -> prometheus::Result<String> {
    let Snapshot { timers, .. } = snapshot;
    let mut all = Families::default();
    let gauges = [
        ("primary_up", "Whether a primary is running.", snapshot.primary().is_some().into()),
        ("hugepages", "Whether the segment is in huge pages.", snapshot.hugepages.into()),
        ("processes", "Live attached processes.", snapshot.processes.len() as u64),
        ("timers_capacity", "Timers that the segment can hold.", timers.capacity),
        ("timers_allocated", "Timers allocated, armed or not.", timers.allocated),
        ("timers_pending", "Timers armed and not yet delivered.", timers.pending),
    ];
    for (name, help, value) in gauges {
        all.add(name, help, &[], Value::Gauge(value));
    }
    let recoveries = Value::Counter(snapshot.recoveries);
    all.add("recoveries_total", "Locks taken over from dead processes.", &[], recoveries);
    for kind in Trouble::ALL {
        let count = snapshot.warnings.iter().filter(|warning| warning.kind == kind).count();
        let help = "Warnings that `shmtimer status` gives.";
        all.add("warnings", help, &[("kind", kind.name())], Value::Gauge(count as u64));
    }
    for holding in &snapshot.holdings {
        let owner = holding.owner.map_or("detached".to_owned(), |pid| pid.to_string());
        let labels = [
            ("owner", &*owner),
            ("owner_name", holding.owner_name.as_deref().unwrap_or_default()),
            ("callback", holding.callback.as_deref().unwrap_or_default()),
        ];
        let help = "Timers allocated, by owner and callback ID. Idle ones have no callback ID.";
        all.add("owner_allocated", help, &labels, Value::Gauge(holding.allocated));
    }
    for slot in &snapshot.slots {
        let (index, name) = (slot.index.to_string(), slot.name.as_deref().unwrap_or_default());
        all.add_figures("slot", &[("slot", &index), ("name", name)], &slot.figures);
    }
    for callback in &snapshot.callbacks {
        let labels = [("callback_id", &*callback.id.to_string()), ("name", &callback.name)];
        all.add_figures("callback", &labels, &callback.figures);
        let help = "Expiries that wait for the subscriber.";
        all.add("callback_queued", help, &labels, Value::Gauge(callback.queued));
    }
    TextEncoder::new().encode_to_string(&all.0)
}

#[derive(Clone, Copy)]
enum Value<'a> {
    Gauge(u64),
    Counter(u64),
    Histogram(&'a Histogram),
}

/// The counting is done in the segment, so samples go straight into the library's data model.
#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn add_figures(&mut self, subject: &str, labels: &[(&str, &str)], figures: &Figures) {
        use Value::*;
        let samples = [
            ("pending", "Timers armed and not yet delivered.", Gauge(figures.pending)),
            ("armed_total", "Armings, re-armings included.", Counter(figures.armed)),
            ("cancelled_total", "Armings that were cancelled.", Counter(figures.cancelled)),
            ("fired_total", "Expiries.", Counter(figures.fired)),
            ("missed_total", "Periodic ticks merged into another.", Counter(figures.missed)),
            ("lateness_seconds", "Time from deadline to expiry.", Histogram(&figures.lateness)),
        ];
        for (name, help, value) in samples {
            self.add(&format!("{subject}_{name}"), help, labels, value);
        }
    }

    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: Value) {
        let name = format!("shmtimer_{name}");
        let (kind, metric) = sample(labels, value);
        if let Some(family) = self.0.iter_mut().find(|family| family.name() == name) {
            return family.mut_metric().push(metric);
        }
        let mut family = MetricFamily::default();
        family.set_name(name);
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(vec![metric]);
        self.0.push(family);
    }
}

fn sample(labels: &[(&str, &str)], value: Value) -> (MetricType, Metric) {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    let mut metric = Metric::from_label(labels.iter().map(pair).collect());
    let kind = match value {
        Value::Gauge(value) => {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value as f64);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        }
        Value::Counter(value) => {
            let mut counter = proto::Counter::default();
            counter.set_value(value as f64);
            metric.set_counter(counter);
            MetricType::COUNTER
        }
        Value::Histogram(lateness) => {
            metric.set_histogram(histogram(lateness));
            MetricType::HISTOGRAM
        }
    };
    (kind, metric)
}

/// The encoder adds the last bucket, which has no bound.
fn histogram(lateness: &Histogram) -> proto::Histogram {
    let (seconds, mut so_far) = (|nanos: u64| nanos as f64 / 1e9, 0);
    let buckets = lateness.buckets.iter().enumerate().filter_map(|(index, &count)| {
        so_far = count.saturating_add(so_far);
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(seconds(Histogram::bound(index)?));
        bucket.set_cumulative_count(so_far);
        Some(bucket)
    });
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(lateness.count());
    histogram.set_sample_sum(seconds(lateness.sum_ns));
    histogram
}
