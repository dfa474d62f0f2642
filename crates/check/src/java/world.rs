//! How control enters the program: its `main` methods, what containers call, and what runs first.

use contractmon_classfile::Method;

use super::{
    body::Lifted,
    hierarchy::{ClassId, Hierarchy},
};
use crate::term::FunctionIndex;

/// A program of more methods than this, which uses reflection, is taken to be a server whose
/// threads start and end at any time.
const MAX_SMALL_PROGRAM: usize = 2000;

const SERVLETS: &[&str] = &[
    "servlet.Servlet",
    "servlet.GenericServlet",
    "servlet.http.HttpServlet",
    "servlet.Filter",
    "servlet.http.HttpFilter",
];

/// The supertypes whose methods a container calls in many threads, by how their names end, each with
/// those methods.
const HANDLERS: [(&[&str], &[&str]); 4] = [
    (
        SERVLETS,
        &[
            "service",
            "doGet",
            "doPost",
            "doPut",
            "doDelete",
            "doHead",
            "doOptions",
            "doPatch",
            "doTrace",
            "doFilter",
        ],
    ),
    (&["jasper.runtime.HttpJspBase"], &["_jspService"]),
    (&["httpserver.HttpHandler", "jetty.server.Handler", "handler.AbstractHandler"], &["handle"]),
    (&["jms.MessageListener"], &["onMessage"]),
];

/// The annotations on methods that a framework calls in many threads.
const HANDLER_ANNOTATIONS: [&str; 17] = [
    "GET",
    "POST",
    "PUT",
    "DELETE",
    "PATCH",
    "RequestMapping",
    "GetMapping",
    "PostMapping",
    "PutMapping",
    "DeleteMapping",
    "PatchMapping",
    "Scheduled",
    "EventListener",
    "JmsListener",
    "KafkaListener",
    "OnMessage",
    "WebMethod",
];

/// What a container calls before an object handles anything, or after it has handled everything.
const LIFECYCLE: [(&[&str], &[&str]); 2] = [
    (SERVLETS, &["init", "destroy"]),
    (&["servlet.ServletContextListener"], &["contextInitialized", "contextDestroyed"]),
];
const LIFECYCLE_ANNOTATIONS: [&str; 2] = ["PostConstruct", "PreDestroy"];

#[derive(Default)]
pub(super) struct World {
    pub(super) mains: Vec<FunctionIndex>,
    /// The methods that a container calls in any number of threads.
    pub(super) handlers: Vec<FunctionIndex>,
    /// The initialisers of classes, and the methods that a container calls with no others running.
    pub(super) alone: Vec<FunctionIndex>,
    reflects: bool,
    methods: usize,
}

impl World {
    pub(super) fn of(hierarchy: &Hierarchy, lifted: &Lifted) -> Self {
        let mut world = Self { reflects: lifted.reflects, ..Self::default() };
        let mut has_handlers = vec![false; hierarchy.classes.len()];
        let own = (0..)
            .zip(&hierarchy.methods)
            .filter(|(_, info)| info.method.code.is_some() && hierarchy.class(info.class).is_own);
        for (index, info) in own.clone() {
            let method = info.method;
            world.methods += 1;
            if is_main(method) {
                world.mains.push(index);
            } else if fits(hierarchy, info.class, method, &HANDLERS, &HANDLER_ANNOTATIONS) {
                world.handlers.push(index);
                has_handlers[info.class as usize] = true;
            } else if &*method.name == "<clinit>"
                || fits(hierarchy, info.class, method, &LIFECYCLE, &LIFECYCLE_ANNOTATIONS)
            {
                world.alone.push(index);
            }
        }
        let constructors = own
            .filter(|(_, info)| has_handlers[info.class as usize] && info.method.is_constructor());
        world.alone.extend(constructors.map(|(index, _)| index));
        world
    }

    /// Whether nothing says how control enters it.
    pub(super) fn is_library(&self) -> bool {
        self.mains.is_empty() && self.handlers.is_empty()
    }

    /// Whether it is too large, and too much of it is called in unseen ways, to know which threads
    /// run what and on which objects.
    pub(super) fn is_large_and_open(&self) -> bool {
        self.methods > MAX_SMALL_PROGRAM && self.is_open()
    }

    /// Whether code that cannot be seen calls its methods.
    pub(super) fn is_open(&self) -> bool {
        self.reflects || self.is_library()
    }
}

/// From Java 25 on, `main` need be neither static nor public, nor take arguments.
fn is_main(method: &Method) -> bool {
    &*method.name == "main"
        && matches!(&*method.descriptor, "([Ljava/lang/String;)V" | "()V")
        && !method.flags.is_private()
}

fn fits(
    hierarchy: &Hierarchy,
    class: ClassId,
    method: &Method,
    table: &[(&[&str], &[&str])],
    annotations: &[&str],
) -> bool {
    let extends = |ending: &&str| {
        let mut lineage = hierarchy.class(class).lineage.iter();
        lineage.any(|&above| {
            hierarchy.class(above).name.strip_suffix(ending).is_some_and(|rest| rest.ends_with('.'))
        })
    };
    method.annotations.iter().any(|own| annotations.contains(&own.simple_name()))
        || table.iter().any(|(types, names)| {
            names.contains(&&*method.name)
                && !method.flags.is_private()
                && types.iter().any(extends)
        })
}
