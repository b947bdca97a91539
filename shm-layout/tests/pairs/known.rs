//! The races that the engine is known to have. Any other fails the test, and so does one of these
//! that is no longer found.

use shmtimer_layout::Fault;

use crate::calls::Answer::*;
use crate::calls::Call::{self, *};
use crate::runner::Violation;
use crate::verdict::Symptom;

pub struct KnownFault {
    pub description: &'static str,
    /// A pair that shows it, and is part of every sample.
    pub example: &'static str,
    /// The first fault that matches is taken for the cause.
    pub matches: fn(&Violation) -> bool,
}

/// Whether the history has an event with such a call and such an answer.
macro_rules! has {
    ($violation:expr, $call:pat, $answer:pat) => {
        $violation.history.events.iter().any(|e| matches!((e.call, e.answer), ($call, $answer)))
    };
}

/// Whether what cannot be explained is such a call with such an answer.
macro_rules! fails_at {
    ($violation:expr, $call:pat, $answer:pat) => {
        matches!($violation.symptom.impossible(), Some(($call, $answer)))
    };
}

pub const KNOWN_FAULTS: &[KnownFault] = &[
    KnownFault {
        description: "A give-back that loses to a free leaves its intent, which misleads a repair.",
        example: "ServedPeriodic/with-first/GiveBackUntil/Free",
        matches: |v| {
            v.first() == GiveBackUntil
                && matches!(v.symptom, Symptom::Unsound("its count of timers is wrong"))
        },
    },
    KnownFault {
        description: "The reclaimer completes a dead arm of a key, after later calls on that key.",
        example: "Keyed/with-third/ArmKey(OtherArg)/CancelKey",
        matches: |v| {
            has!(v, ArmKey(_) | ArmIfAbsent(_), None)
                && (fails_at!(v, Take, Delivered { .. }) || fails_at!(v, CancelKey, Cancelled))
        },
    },
    KnownFault {
        description: "An arm that finds other settings after its commit is made a second time.",
        example: "Polled/pending/Arm(OtherList)/Poll+Arm(OtherArg)",
        matches: |v| {
            matches!(v.first(), Arm(_) | ArmKey(_))
                && !v.schedule.fate.is_death()
                && v.second().iter().any(|call| matches!(call, Arm(_) | ArmKey(_)))
                && (fails_at!(v, Poll | Take, Delivered { attempt: 1, .. })
                    || fails_at!(v, Arm(_), Stale | Running))
        },
    },
    KnownFault {
        description: "The end of an old delivery ends a newer one, whose give-back is then lost.",
        example: "Served/pending/Arm(Later)/Post+Take",
        matches: |v| has!(v, FinishOlder, _) && fails_at!(v, Take, Nothing),
    },
    KnownFault {
        description: "Timers that are freed while their list's holder is paused stay allocated.",
        example: "Served/idle/Arm(Later)/Free+ReplaceBystanders",
        matches: |v| fails_at!(v, ReplaceBystanders, Failed(Fault::TimersFull)),
    },
    KnownFault {
        description: "An arm if absent drops a delivery under way, should that not be finished.",
        example: "Keyed/with-third/ArmIfAbsent(OtherArg)/Grow",
        matches: |v| {
            has!(v, ArmIfAbsent(_), Some(Done) | None)
                && fails_at!(v, Die | Leave | GiveBack | GiveBackUntil | ArmIfAbsent(_), Done)
        },
    },
    KnownFault {
        description: "A one-shot that its consumer has stopped comes again if it is given back.",
        example: "Served/with-first/Stop/Grow",
        matches: |v| {
            has!(v, Stop, Some(NotPending)) && fails_at!(v, Take, Delivered { attempt: 2.., .. })
        },
    },
    KnownFault {
        description: "A death while a tick is finished has the next tick marked as a repeat.",
        example: "ServedPeriodic/with-first/Finish/Grow",
        matches: |v| {
            has!(v, Finish, None)
                && v.schedule.pair.start.subject.periodic
                && fails_at!(v, Poll | Take, Delivered { attempt: 2, .. })
        },
    },
    KnownFault {
        description: "An arm gives a key a new id, though the delivery that called for one is over.",
        example: "KeyedPeriodic/with-second/ArmKey(Later)/ArmKey(OtherArg)",
        matches: |v| matches!(v.first(), ArmKey(_)) && fails_at!(v, Free, Stale),
    },
];

impl Violation<'_> {
    fn first(&self) -> Call {
        self.schedule.pair.first
    }

    fn second(&self) -> &[Call] {
        self.schedule.pair.second
    }
}
